// core.grid.read_along_rays and its gradient.
#pragma once

#include "call.h"

namespace ddnerf::voxels {

// Inputs: voxels, origins, directions, t, radius, time. Outputs: the values and their indices.
// Ints: the sizes along time, x, y and z. Floats: the margin.
inline void read_along_rays(const Call& call) {
  const Input voxels = call.input(0), origins = call.input(1), directions = call.input(2);
  const Input t = call.input(3), radius = call.input(4), time = call.input(5);
  const Output values = call.output(0);
  const auto indices = call.output<int32_t>(1);
  const float margin = call.floats[0];
  int32_t sizes[4];
  std::copy_n(call.ints.begin(), 4, sizes);

  call.parallel_rays(t, [&](Index begin, Index end) {
    for (Index ray = begin; ray < end; ++ray) {
      const float shrink = 1 / *radius[ray];
      const Ints moment = safe_index(splat(*time[ray] * sizes[0]), sizes[0] - 1);
      for (Index i = 0; i < t.columns; i += kLanes) {
        const Floats along = load(t[ray] + i, t.columns - i);
        Floats x[3], beyond{};
  UNROLL for (int a = 0; a < 3; ++a) {
          x[a] = (origins[ray][a] + along * directions[ray][a]) * shrink;
          beyond = max(abs(x[a]) - 1, beyond);
        }
        // core.contraction.contract_to_cube, over one denominator.
        const Floats scale = (margin + beyond + margin * beyond) /
                             ((margin + beyond) * (1 + beyond) * (2 + 2 * margin));
        Ints index = moment;
        UNROLL for (int a = 0; a < 3; ++a) {
          const int32_t size = sizes[1 + a];
          index = index * size + safe_index((0.5f + x[a] * scale) * float(size), size - 1);
        }
        store(reinterpret_cast<float*>(indices[ray] + i), (Floats)index, t.columns - i);
      }
    }
    // In a loop of their own, many reads are under way at once.
    std::transform(indices[begin], indices[end], values[begin],
                   [data = voxels.data](int32_t index) { return data[index]; });
  });
}

// Inputs: the indices and the cotangent. Each task owns a slab of the voxels, and adds to it in the
// samples' order, so the sums are the same for any number of slabs.
inline void gradient(const Call& call) {
  const int32_t* indices = call.input<int32_t>(0).data;
  const Input cotangent = call.input(1);
  const Output voxels = call.output(0);
  const Index samples = cotangent.size(), slabs = std::clamp<Index>(call.pool.num_threads(), 1, 16);

  call.parallel(voxels.size(), ceil_div(voxels.size(), slabs), [=](int32_t begin, int32_t end) {
    std::fill(voxels.data + begin, voxels.data + end, 0.0f);
    for (Index i = 0; i < samples; i += kLanes) {
      const Ints index = (Ints)load(reinterpret_cast<const float*>(indices + i), samples - i);
      const Ints wanted = load(cotangent.data + i, samples - i) != 0;
      uint32_t lanes = bits(wanted) & bits(index >= begin) & bits(index < end);
      for (; lanes; lanes &= lanes - 1) {
        const Index sample = i + __builtin_ctz(lanes);
        voxels.data[indices[sample]] += cotangent.data[sample];
      }
    }
  });
}

}  // namespace ddnerf::voxels
