// core.stepfun: step functions along one ray, of `n` weights between `n + 1` edges.
#pragma once

#include "call.h"

namespace ddnerf::stepfun {

constexpr float kEmpty = 1e-10f;

inline float total(const float* weights, Index n) {
  Floats totals{};
  for (Index i = 0; i < n; i += kLanes) totals += load(weights + i, n - i);
  return sum(totals);
}

// Writes the sum of the weights before each edge into scratch memory.
inline void sums_before(const float* weights, Index n, float* before) {
  Floats passed{};
  before[0] = 0;
  for (Index i = 0; i < n; i += kLanes) {
    const Floats through = prefix_sum(load(weights + i, n - i));
    store(before + i + 1, passed + through);
    passed += last_lane(through);
  }
}

// Writes the normalised mass before each edge, from exactly 0 to exactly 1, into scratch memory.
inline void cumulative(const float* weights, Index n, float* cdf) {
  sums_before(weights, n, cdf);
  const float mass = cdf[n];
  if (mass > kEmpty) {
    for (Index i = 1; i < n; i += kLanes) store(cdf + i, min(load(cdf + i) * (1 / mass), 1));
  } else {
    for (Index i = 1; i < n; ++i) cdf[i] = float(i) / n;
  }
  cdf[n] = 1;
}

// How many inner edges lie at or before each of the first `count` of `x`: from 0 to n - 1, whatever
// the values. It counts, first in long strides, because a binary search is a chain of gathers.
inline Ints search(const float* edges, Index n, Floats x, Index count) {
  const int32_t stride = n > 3 * kLanes ? kLanes : 1;
  Ints index{};
  for (Index i = stride; i < n; i += stride) index = x >= edges[i] ? index + stride : index;
  if (stride == 1) return index;
  int32_t found[kLanes];
  store(found, index);
  for (Index lane = 0; lane < std::min<Index>(count, kLanes); ++lane) {
    const Index left = n - 1 - found[lane];
    const uint32_t passed = bits(x[lane] >= load(edges + found[lane] + 1, left));
    found[lane] += std::min<Index>(__builtin_ctz(~passed), left);
  }
  return load<Ints>(found);
}

struct Location {
  Ints index;
  Floats fraction;
};

INLINE Location locate(const float* edges, Index n, const float* points, Index count) {
  const Floats x = load(points, count);
  const Ints index = search(edges, n, x, count);
  const Floats start = gather(edges, index), width = gather(edges + 1, index) - start;
  return {index, clip(width > 1e-12f ? (x - start) / width : keep(x >= start, splat(1)), 0, 1)};
}

INLINE Floats place(const float* edges, Location at) {
  const Floats start = gather(edges, at.index), end = gather(edges + 1, at.index);
  return min(start + at.fraction * (end - start), end);
}

// Inputs: t, weights, q. Floats: the padding.
inline void resample(const Call& call) {
  const Input t = call.input(0), weights = call.input(1), q = call.input(2);
  const Output samples = call.output(0);
  const Index n = weights.columns, m = q.columns;
  const float padding = call.floats[0];
  call.parallel_rays(weights, [&](Index begin, Index end) {
    Scratch<> blurred(n), cdf(n + 1);
    for (Index ray = begin; ray < end; ++ray) {
      const float* w = weights[ray];
      Floats previous = splat(w[0]);
      for (Index i = 0; i < n; i += kLanes) {
        const Floats here = load(w + i, n - i), left = shuffle<kLanes - 1, 1>(previous, here);
        const Floats right = first_lanes(n - i - 1) ? load(w + i + 1, n - i - 1) : here;
        store(blurred + i, (max(here, left) + max(here, right)) / 2 + padding);
        previous = here;
      }
      cumulative(blurred, n, cdf);
      for (Index j = 0; j < m; j += kLanes) {
        store(samples[ray] + j, place(t[ray], locate(cdf, n, q[ray] + j, m - j)), m - j);
      }
    }
  });
}

}  // namespace ddnerf::stepfun
