// The splats that reach each tile, and their order of depth.
#pragma once

#include "tiles.h"

namespace ddnerf::raster {

// Each tile's splats in the order of their numbers, as keys: the depth's bits, then the number.
class Bins {
 public:
  Bins(const Call& call, const Scene& scene, Splat* splats) : places_(scene.chunks(), scene.tiles) {
    const Uncleared<Box> boxes(scene.count);
    std::vector<Index> ends(scene.chunks());
    const auto for_pairs = [&](Index chunk, auto f) {
      for (Index i = scene.chunk_begin(chunk); i < ends[chunk]; ++i) {
        const Box box = boxes[i];
        for (Index y = box.top; y < box.bottom; ++y) {
          for (Index x = box.left; x < box.right; ++x) f(y * scene.columns + x, box.key);
        }
      }
    };
    call.parallel(scene.chunks(), [&](Index chunk) {
      ends[chunk] = prepare(scene, chunk, splats, boxes);
      for_pairs(chunk, [counts = places_.of(chunk)](Index tile, uint64_t) { ++counts[tile]; });
    });
    places_.settle();
    keys_ = Uncleared<uint64_t>(total());
    call.parallel(scene.chunks(), [&](Index chunk) {
      for_pairs(chunk, [next = places_.of(chunk), to = keys(0)](Index tile, uint64_t key) {
        to[next[tile]++] = key;
      });
    });
  }

  Index total() const { return places_.total(); }
  Span span(Index tile) const {
    return {places_.begin(tile), places_.begin(tile + 1) - places_.begin(tile)};
  }
  uint64_t* keys(Index tile) const { return keys_ + places_.begin(tile); }

 private:
  struct Box {
    uint64_t key;
    uint16_t left, right, top, bottom;  // In tiles.
  };

  // Writes the chunk's splats that reach the image, and their boxes. Returns where those end.
  static Index prepare(const Scene& scene, Index chunk, Splat* splats, Box* boxes) {
    const Index end = scene.chunk_begin(chunk + 1);
    const int32_t columns = scene.columns, rows = scene.tiles / columns;
    Index next = scene.chunk_begin(chunk);
    for (Index i = next; i < end; i += kLanes) {
      Ints drawn = load(scene.rows[5] + i, end - i) > scene.faintest;
      if (!bits(drawn)) continue;
      Floats v[13];  // As in a `Splat`.
    UNROLL for (int k = 0; k < 10; ++k) {
        v[k] = load(scene.rows[k] + i, end - i);
        drawn &= abs(v[k]) < kInfinity;
      }
      const Floats p = v[2] *= kWhiten, r = v[3] *= kWhiten, q = v[4] *= kWhiten;
      v[5] = log(min(v[5], scene.most_opaque)) * (1 / kLn2);
      v[10] = v[5] - scene.log_faintest + 1e-3f, v[11] = 1 / p;
      const Floats tall = sqrt(v[10]) / q, slope = sqrt(q * q + r * r), wide = tall * slope * v[11];
      v[12] = -r * tall / slope;
      constexpr float kInside = 0.49f, kRoundUp = kTile - kInside;  // Pixels are at +0.5.
      const Ints left = safe_index((v[0] - wide + kInside) * (1.0f / kTile), columns);
      const Ints right = safe_index((v[0] + wide + kRoundUp) * (1.0f / kTile), columns);
      const Ints top = safe_index((v[1] - tall + kInside) * (1.0f / kTile), rows);
      const Ints bottom = safe_index((v[1] + tall + kRoundUp) * (1.0f / kTile), rows);
      drawn &= (p > 0) & (q > 0) & (v[9] > 0) & (left < right) & (top < bottom);
      for (uint32_t lanes = bits(drawn); lanes; lanes &= lanes - 1) {
        const int lane = __builtin_ctz(lanes);
        float* to = reinterpret_cast<float*>(splats + i + lane);
        UNROLL for (int k = 0; k < 13; ++k) to[k] = v[k][lane];
        const uint64_t key = uint64_t{load<uint32_t>(to + 9)} << 32 | (i + lane);
        boxes[next++] = {key, uint16_t(left[lane]), uint16_t(right[lane]), uint16_t(top[lane]),
                         uint16_t(bottom[lane])};
      }
    }
    return next;
  }

  Buckets places_;
  Uncleared<uint64_t> keys_;
};

// A stable radix sort by depth, of only the bits in which the depths differ. Returns `keys` or
// `spare`, whichever holds the result.
inline const uint64_t* sort_by_depth(uint64_t* keys, uint64_t* spare, Index count) {
  if (count < 48) return std::sort(keys, keys + count), keys;
  uint32_t least = ~0u, most = 0;
  for (Index i = 0; i < count; ++i) {
    least = std::min<uint32_t>(least, keys[i] >> 32), most = std::max<uint32_t>(most, keys[i] >> 32);
  }
  uint32_t places[4][256] = {};
  for (Index i = 0; i < count; ++i) {
    const uint32_t depth = (keys[i] -= uint64_t{least} << 32) >> 32;
    UNROLL for (int digit = 0; digit < 3; ++digit) ++places[digit][depth >> 8 * digit & 255];
  }
  for (int digit = 0; digit < 4 && (most - least) >> 8 * digit; ++digit) {
    uint32_t* next = places[digit];
    for (Index i = 0; digit == 3 && i < count; ++i) ++next[keys[i] >> 56];
    for (uint32_t i = 0, total = 0; i < 256; ++i) next[i] = std::exchange(total, total + next[i]);
    for (Index i = 0; i < count; ++i) spare[next[keys[i] >> (32 + 8 * digit) & 255]++] = keys[i];
    std::swap(keys, spare);
  }
  return keys;
}

}  // namespace ddnerf::raster
