// core.losses: interlevel_loss and distortion. Outputs: each ray's loss, and its gradient for the
// weights, which costs little once the loss is known.
#pragma once

#include "stepfun.h"

namespace ddnerf::losses {

// Inputs: t, weights, t_fine, weights_fine.
inline void interlevel(const Call& call) {
  const Input t = call.input(0), weights = call.input(1);
  const Input t_fine = call.input(2), weights_fine = call.input(3);
  const Output loss = call.output(0), gradient = call.output(1);
  const Index n = weights.columns, m = weights_fine.columns;
  call.parallel_rays(weights, [&](Index begin, Index end) {
    Scratch<> before(n + 1);
    Scratch<int32_t> index(m + 1);
    std::fill(gradient[begin], gradient[end], 0.0f);
    for (Index ray = begin; ray < end; ++ray) {
      stepfun::sums_before(weights[ray], n, before);
      for (Index j = 0; j <= m; j += kLanes) {
        const Index left = m + 1 - j;
        store(index + j, stepfun::search(t[ray], n, load(t_fine[ray] + j, left), left));
      }
      Floats total{};
      for (Index j = 0; j < m; j += kLanes) {
        const Ints first = load<Ints>(index + j), last = load<Ints>(index + j + 1);
        const Floats bound = gather(before, last + 1) - gather(before, first);
        const Floats weight = load(weights_fine[ray] + j, m - j);
        const Floats excess = keep(first_lanes(m - j), max(weight - bound, 0));
        const Floats ratio = excess / (weight + 1e-5f);
        total += excess * ratio;
        for (uint32_t lanes = bits(excess != 0); lanes; lanes &= lanes - 1) {
          const int lane = __builtin_ctz(lanes);
          for (Index i = first[lane]; i <= last[lane]; ++i) gradient[ray][i] -= 2 * ratio[lane];
        }
      }
      *loss[ray] = sum(total);
    }
  });
}

// Inputs: t, weights.
inline void distortion(const Call& call) {
  const Input t = call.input(0), weights = call.input(1);
  const Output loss = call.output(0), gradient = call.output(1);
  const Index n = weights.columns;
  call.parallel_rays(weights, [&](Index begin, Index end) {
    Scratch<> middles(n);
    for (Index ray = begin; ray < end; ++ray) {
      const float *edges = t[ray], *w = weights[ray];
      for (Index i = 0; i < n; i += kLanes) {
        store(middles + i, (load(edges + i, n - i) + load(edges + i + 1, n - i)) / 2);
      }
      Floats total{};
      for (Index i = 0; i < n; i += kLanes) {
        const Floats weight = load(w + i, n - i), middle = load(middles + i);
        Floats apart = weight * (load(edges + i + 1, n - i) - load(edges + i, n - i)) / 3;
        for (Index j = 0; j < n; ++j) apart += abs(middle - middles[j]) * w[j];
        total += weight * apart;
        store(gradient[ray] + i, 2 * apart, n - i);
      }
      *loss[ray] = sum(total);
    }
  });
}

}  // namespace ddnerf::losses
