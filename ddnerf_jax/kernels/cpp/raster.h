// core.raster: splats are put into tiles, and then each tile sorts and blends its own.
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
    for (uint32_t i = 0, total = 0; i < 256; ++i) {
const uint32_t here = std::exchange(next[i], total);
total += here;
}
    for (Index i = 0; i < count; ++i) spare[next[keys[i] >> (32 + 8 * digit) & 255]++] = keys[i];
    std::swap(keys, spare);
  }
  return keys;
}

// The patches that a splat reaches. Half of 16 lanes find where it begins in each row of
// patches, and half where it ends.
INLINE uint64_t reached_patches(const Tile& tile, const Splat& s) {
  uint8_t before[2 * kSide];  // In each row, the patches before that place.
  UNROLL for (int first = 0; first < 2 * kSide; first += kLanes) {
    const Ints lane = lane_numbers() + first;
    const Floats side = to_floats(lane / kSide * 2 - 1);
    const Floats top = to_floats(lane % kSide * kPatch) + (tile.top + 0.5f - s.y);
    const Floats dy = min(max(side * s.tilt, top), top + (kPatch - 1));
    const Floats room = s.reach - (s.q * dy) * (s.q * dy);
    const Floats x = (side * sqrt(room) - s.r * dy) * s.inverse_p + (s.x - tile.left);
    const Floats patches = (x + (2 + 1.51f * side)) * (1.0f / kPatch);  // NaN in a missed row.
    const Ints mask = (1 << truncate(min(keep(patches > 0, patches), kSide))) - 1;
    store(before + first, __builtin_convertvector(mask, Vector<uint8_t>));
  }
  return load<uint64_t>(before + kSide) & ~load<uint64_t>(before);
}

// Blends one tile into `planes` of the image, if there is one, and notes the pairs that it drew
// in `drawn`, if there is room. Returns how many those are.
template <int Planes>
Index blend(const Scene& scene, const Splat* splats, const Bins& bins, Index index, float* image,
            Pair* drawn) {
  constexpr int kLight = 3, kDepth = 4, kMedian = 5, kAtOnce = 16;
  const Tile tile(scene, index);
  const Index count = bins.span(index).count;
  const Uncleared<uint64_t> spare(count);
  const uint64_t* keys = sort_by_depth(bins.keys(index), spare, count);
  Floats pixels[Planes][kVectors + 1] = {};  // The odd length spreads them over the cache's sets.
  std::fill(pixels[kLight], pixels[kLight] + kVectors, splat(1));

  uint64_t open = tile.patches();
  Index noted = 0;
  for (Index first = 0; first < count && open; first += kAtOnce) {
    const Index last = std::min(first + kAtOnce, count);
    Pair pairs[kAtOnce];
    int reaching = 0;
    for (Index i = first; i < last; ++i) {
      __builtin_prefetch(splats + uint32_t(keys[std::min(i + kAtOnce, count - 1)]));
      const uint64_t patches = reached_patches(tile, splats[uint32_t(keys[i])]) & open;
      pairs[reaching] = {patches, uint32_t(keys[i]), 0};
      reaching += patches != 0;
    }
    if (drawn) std::copy(pairs, pairs + reaching, drawn + noted);
    noted += reaching;
    uint64_t touched = 0;
    for (int i = 0; i < reaching; ++i) {
      const Splat s = splats[pairs[i].splat];
      const Falloff falloff(scene, tile, s);
      touched |= pairs[i].patches;
      for (uint64_t left = pairs[i].patches; left; left &= left - 1) {
        const unsigned patch = __builtin_ctzll(left);
        UNROLL for (int part = 0; part < kParts; ++part) {
          const Index at = patch * kParts + part;
          const Floats light = pixels[kLight][at];
          const Floats weight = falloff.at(patch, part, light).alpha * light;
          pixels[kLight][at] = light - weight;
          UNROLL for (int c = 0; c < 3; ++c) pixels[c][at] += weight * s.color[c];
          if constexpr (Planes > kDepth) {
            pixels[kDepth][at] += weight * s.depth;
            pixels[kMedian][at] = light > 0.5f ? splat(s.depth) : pixels[kMedian][at];
          }
        }
      }
    }
    for (; touched; touched &= touched - 1) {
      const int patch = __builtin_ctzll(touched);
      uint32_t clear = 0;
      UNROLL for (int part = 0; part < kParts; ++part) {
        clear |= bits(pixels[kLight][patch * kParts + part] > scene.clearest);
      }
      open ^= uint64_t{!clear} << patch;
    }
  }

  for (int at = 0; at < kVectors; ++at) {
    if constexpr (Planes > kDepth) {
      pixels[kMedian][at] = keep(pixels[kLight][at] <= 0.5f, pixels[kMedian][at]);
    }
    pixels[kLight][at] = 1 - pixels[kLight][at];
  }
  for (int c = 0; image && c < Planes; ++c) {
    tile.write(scene, pixels[c], image + c * scene.width * scene.height);
  }
  return noted;
}

// Blends every tile. With `pairs`, which has room for all in `bins`, it fills those and `spans`.
template <int Planes>
void blend_all(const Call& call, const Scene& scene, const Splat* splats, const Bins& bins,
               float* image, Pair* pairs, Span* spans) {
  call.parallel(scene.tiles, [&](Index tile) {
    const Index begin = bins.span(tile).begin;
    Pair* drawn = pairs ? pairs + begin : nullptr;
    const Index count = blend<Planes>(scene, splats, bins, tile, image, drawn);
    if (pairs) spans[tile] = {begin, count};
  });
}

// Inputs: the footprints. Ints: the image's size. Outputs: the image, and for the gradient the
// splats, the pairs and the spans. One more span has a count of 1 if the pairs found room.
inline void rasterise(const Call& call) {
  const Scene scene(call);
  Splat* splats = call.output<Splat>(1).data;
  const Array<Pair> pairs = call.output<Pair>(2);
  Span* spans = call.output<Span>(3).data;
  const Bins bins(call, scene, splats);
  const bool room = bins.total() <= pairs.rows;
  spans[scene.tiles] = {0, room};
  blend_all<4>(call, scene, splats, bins, call.output(0).data, room ? pairs.data : nullptr, spans);
}

inline void rasterise_with_depth(const Call& call) {
  const Scene scene(call);
  const Uncleared<Splat> splats(scene.count);
  const Bins bins(call, scene, splats);
  blend_all<6>(call, scene, splats, bins, call.output(0).data, nullptr, nullptr);
}

}  // namespace ddnerf::raster
