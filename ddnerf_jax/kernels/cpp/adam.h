// core.adam: the update, in place, and the squared norm.
#pragma once

#include <numeric>

#include "call.h"

namespace ddnerf::adam {

constexpr Index kTaskSize = 1 << 16;

// In the order in which kernels/adam.py stacks them.
struct Scalars {
  float apply, scale, decay, b1, rest1, b2, rest2, size, correction, eps;
};

// Inputs: param, mu, nu, grad and the scalars. The outputs are the first three inputs' memory.
inline void update(const Call& call) {
  const Scalars step = load<Scalars>(call.input(4).data);
  if (!step.apply) return;
  float *params = call.output(0).data, *mus = call.output(1).data, *nus = call.output(2).data;
  const Input grads = call.input(3);
  call.parallel(grads.size(), kTaskSize, [&](Index begin, Index end) {
    const auto one_vector = [=](Index i, Index count) __attribute__((always_inline)) {
      const Floats param = load(params + i, count);
      const Floats grad = step.scale * load(grads.data + i, count) + step.decay * param;
      const Floats mu = step.b1 * load(mus + i, count) + step.rest1 * grad;
      const Floats nu = step.b2 * load(nus + i, count) + step.rest2 * (grad * grad);
      store(mus + i, mu, count);
      store(nus + i, nu, count);
      store(params + i, param - step.size * mu / (sqrt(nu * step.correction) + step.eps), count);
    };
    for (; begin + kLanes <= end; begin += kLanes) one_vector(begin, kLanes);
    one_vector(begin, end - begin);
  });
}

inline void squared_norm(const Call& call) {
  const Input x = call.input(0);
  std::vector<float> partial(ceil_div(x.size(), kTaskSize));
  call.parallel(x.size(), kTaskSize, [&](Index begin, Index end) {
    Floats totals[4] = {};
    for (Index i = begin; i < end; i += 4 * kLanes) {
  UNROLL for (int k = 0; k < 4; ++k) {
        const Index first = std::min(i + k * kLanes, end);
        const Floats v = load(x.data + first, end - first);
        totals[k] += v * v;
      }
    }
    partial[begin / kTaskSize] = sum(totals[0] + totals[1] + totals[2] + totals[3]);
  });
  *call.output(0).data = std::accumulate(partial.begin(), partial.end(), 0.0);
}

}  // namespace ddnerf::adam
