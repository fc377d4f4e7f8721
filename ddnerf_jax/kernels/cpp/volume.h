// core.volume: compute_weights, composite and their gradients.
#pragma once

#include <cmath>

#include "call.h"
#include "elementary.h"

namespace ddnerf::volume {

// Calls visit(i, length, alpha, transmittance) for each vector of a ray's intervals, front to back.
// Inputs: density, t, directions.
struct March {
  Input density, t, directions;

  explicit March(const Call& call)
      : density(call.input(0)), t(call.input(1)), directions(call.input(2)) {}

  template <class Visit>
  INLINE void operator()(Index ray, Visit visit) const {
    const Index n = density.columns;
    const float *d = directions[ray], *edges = t[ray], *densities = density[ray];
    const float norm = std::sqrt(d[0] * d[0] + d[1] * d[1] + d[2] * d[2]);
    Floats passed{};
    for (Index i = 0; i < n; i += kLanes) {
      const Floats length = max(load(edges + i + 1, n - i) - load(edges + i, n - i), 0) * norm;
      const Floats depth = load(densities + i, n - i) * length, through = prefix_sum(depth);
      visit(i, length, -expm1(-depth), exp(-(passed + shift_up<1>(through))));
      passed += last_lane(through);
    }
  }
};

inline void weights(const Call& call) {
  const March march(call);
  const Output weights = call.output(0);
  call.parallel_rays(march.density, [&](Index begin, Index end) {
    for (Index ray = begin; ray < end; ++ray) {
      march(ray, [=](Index i, Floats, Floats alpha, Floats transmittance) {
        store(weights[ray] + i, alpha * transmittance, weights.columns - i);
      });
    }
  });
}

// A further input: the cotangent. More density adds to an interval's own weight, and takes from
// every weight behind it in proportion.
inline void density_gradient(const Call& call) {
  const March march(call);
  const Input cotangent = call.input(3);
  const Output gradient = call.output(0);
  const Index n = gradient.columns;
  call.parallel_rays(march.density, [&](Index begin, Index end) {
    Scratch<> lengths(n), gains(n), losses(n);
    for (Index ray = begin; ray < end; ++ray) {
      if (!any_nonzero(cotangent[ray], n)) {
        std::fill_n(gradient[ray], n, 0.0f);
        continue;
      }
      march(ray, [&](Index i, Floats length, Floats alpha, Floats transmittance) {
        const Floats g = load(cotangent[ray] + i, n - i) * transmittance;
        store(lengths + i, length);
        store(gains + i, g * (1 - alpha));
        store(losses + i, g * alpha);
      });
      Floats behind{};
      for (Index i = padded(n) - kLanes; i >= 0; i -= kLanes) {
        const Floats from_back = prefix_sum(reverse(load(losses + i)));
        const Floats lost = behind + reverse(shift_up<1>(from_back));
        store(gradient[ray] + i, (load(gains + i) - lost) * load(lengths + i), n - i);
        behind += last_lane(from_back);
      }
    }
  });
}

// Inputs: weights, rgb, background.
inline void composite(const Call& call) {
  const Input weights = call.input(0), rgb = call.input(1), background = call.input(2);
  const Output color = call.output(0);
  call.parallel_rays(weights, [&](Index begin, Index end) {
    for (Index ray = begin; ray < end; ++ray) {
      float total[3] = {}, acc = 0;
      for (Index i = 0; i < weights.columns; ++i) {
        acc += weights[ray][i];
  UNROLL for (int c = 0; c < 3; ++c) total[c] += weights[ray][i] * rgb[ray][3 * i + c];
      }
      UNROLL for (int c = 0; c < 3; ++c) color[ray][c] = total[c] + (1 - acc) * background[ray][c];
    }
  });
}

// A further input: the cotangent. Outputs: the gradients of weights and rgb.
inline void composite_gradient(const Call& call) {
  const Input weights = call.input(0), rgb = call.input(1), background = call.input(2);
  const Input cotangent = call.input(3);
  const Output d_weights = call.output(0), d_rgb = call.output(1);
  call.parallel_rays(weights, [&](Index begin, Index end) {
    for (Index ray = begin; ray < end; ++ray) {
      float g[3], behind[3];
      std::copy_n(cotangent[ray], 3, g);
      std::copy_n(background[ray], 3, behind);
      for (Index i = 0; i < weights.columns; ++i) {
        const float weight = weights[ray][i];
        float total = 0;
        UNROLL for (int c = 0; c < 3; ++c) {
          total += g[c] * (rgb[ray][3 * i + c] - behind[c]);
          d_rgb[ray][3 * i + c] = g[c] * weight;
        }
        d_weights[ray][i] = total;
      }
    }
  });
}

}  // namespace ddnerf::volume
