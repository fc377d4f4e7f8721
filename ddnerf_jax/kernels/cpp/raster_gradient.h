// The gradient of core.raster.rasterise. Each tile gives a share for each pair that it drew, and
// then each chunk of splats adds up its own, in the order of the tiles.
#pragma once

#include "raster.h"
#include "splats.h"

namespace ddnerf::raster {

// With g the gradient of a pixel's log alpha, and u and v its `across` and `along`, these are the
// sums of g u, g v, g u u, g u v, g v v and g, and then the colour's gradient.
constexpr int kSums = 9;
struct Share {
  float sums[15];  // There is room to write whole vectors.
  uint32_t splat;
};

// Goes through one tile from front to back, and puts each share where `next` says for its chunk.
inline void share_out(const Scene& scene, const Splat* splats, Index index, const Pair* pairs,
                      Index count, const float* image, const float* cotangent, Index* next,
                      Share* shares) {
  const Tile tile(scene, index);
  const Index plane = scene.width * scene.height;
  // `behind` is what the rest of a pixel adds to the loss, and so what more alpha would hide.
  Floats wanted[3][kVectors + 1], lights[kVectors + 1], behind[kVectors + 1];
  tile.read(scene, cotangent + 3 * plane, behind);
  tile.read(scene, image + 3 * plane, lights);
  for (int at = 0; at < kVectors; ++at) behind[at] *= lights[at] - 1;
  for (int c = 0; c < 3; ++c) {
    tile.read(scene, cotangent + c * plane, wanted[c]);
    tile.read(scene, image + c * plane, lights);
    for (int at = 0; at < kVectors; ++at) behind[at] += wanted[c][at] * lights[at];
  }
  std::fill(lights, lights + kVectors, splat(1));

  for (Index i = 0; i < count; ++i) {
    __builtin_prefetch(splats + pairs[std::min(i + 8, count - 1)].splat);
    const Splat s = splats[pairs[i].splat];
    const Falloff falloff(tile, s);
    Floats totals[kSums] = {};
    for (uint64_t left = pairs[i].patches; left; left &= left - 1) {
      const unsigned patch = __builtin_ctzll(left);
  UNROLL for (int part = 0; part < kParts; ++part) {
        const Index at = patch * kParts + part;
        const Floats light = lights[at];
        const Floats x = tile.x[patch % kSide], y = tile.y[patch / kSide * kParts + part];
        const auto [u, v, alpha] = falloff.at(scene, x, y, light);
        const Floats weight = alpha * light, odds = alpha / (1 - alpha);
        const Floats own = weight * (wanted[0][at] * s.color[0] + wanted[1][at] * s.color[1] +
                                     wanted[2][at] * s.color[2]);
        UNROLL for (int c = 0; c < 3; ++c) totals[6 + c] += weight * wanted[c][at];
        const Floats rest = behind[at] - own, g = own - rest * odds, gu = g * u, gv = g * v;
        lights[at] = light - weight, behind[at] = rest;
        totals[0] += gu, totals[1] += gv, totals[5] += g;
        totals[2] += gu * u, totals[3] += gu * v, totals[4] += gv * v;
      }
    }
    Share* share = shares + next[pairs[i].splat >> scene.chunk_bits]++;
    UNROLL for (int first = 0; first < kSums; first += kLanes) {
      const auto total = [&](int k) __attribute__((always_inline)) {
        return k < kSums ? totals[k] : Floats{};
      };
      store(reinterpret_cast<float*>(share) + first, sums(total, first));
    }
    share->splat = pairs[i].splat;
  }
}

// Turns the sums of the splats from `begin` to `end`, which lie in `out`, into their gradient.
inline void finish(const Scene& scene, float* const* out, Index begin, Index end) {
  for (Index i = begin; i < end; i += kLanes) {
    const Index n = end - i;
    Floats sums[6];
    Ints any = {};
    UNROLL for (int k = 0; k < 6; ++k) any |= (sums[k] = load(out[k] + i, n)) != 0;
    if (!bits(any)) continue;
    const Floats p = load(scene.rows[2] + i, n), r = load(scene.rows[3] + i, n);
    const Floats q = load(scene.rows[4] + i, n), opacity = load(scene.rows[5] + i, n);
    constexpr float kOnce = 1 / kWhiten, kTwice = -kOnce * kOnce;
    const Floats u = kOnce * sums[0], v = kOnce * sums[1], of_r = kTwice * sums[3] / q;
    const Floats found[6] = {p * u, r * u + q * v, (kTwice * sums[2] - r * of_r) / p, of_r,
                             kTwice * sums[4] / q, keep(opacity < scene.most_opaque, sums[5] / opacity)};
    UNROLL for (int k = 0; k < 6; ++k) store(out[k] + i, keep(any, found[k]), n);
  }
}

// Inputs: the footprints, the four outputs of `rasterise`, and the image's cotangent.
inline void gradient(const Call& call) {
  const Scene scene(call);
  const float *image = call.input(5).data, *cotangent = call.input(9).data;
  const Splat* splats = call.input<Splat>(6).data;
  const Pair* pairs = call.input<Pair>(7).data;
  const Span* spans = call.input<Span>(8).data;
  Uncleared<Pair> own_pairs;
  std::vector<Span> own_spans;
  if (!spans[scene.tiles].count) {
    const Bins bins(call, scene, Uncleared<Splat>(scene.count));
    own_pairs = Uncleared<Pair>(bins.total()), own_spans.resize(scene.tiles);
    blend_all<4>(call, scene, splats, bins, nullptr, own_pairs, own_spans.data());
    pairs = own_pairs, spans = own_spans.data();
  }

  Buckets places(scene.tiles, scene.chunks());
  call.parallel(scene.tiles, 8, [&](Index begin, Index end) {
    for (Index tile = begin; tile < end; ++tile) {
      const Pair* own = pairs + spans[tile].begin;
      Index* counts = places.of(tile);
      for (Index i = 0, n = spans[tile].count; i < n; ++i) ++counts[own[i].splat >> scene.chunk_bits];
    }
  });
  places.settle();
  const Uncleared<Share> shares(places.total());
  call.parallel(scene.tiles, [&](Index tile) {
    const auto [begin, count] = spans[tile];
    if (!count) return;
    share_out(scene, splats, tile, pairs + begin, count, image, cotangent, places.of(tile), shares);
  });

  const auto out = splats::footprint_rows(call);
  call.parallel(scene.chunks(), [&](Index chunk) {
    const Index begin = scene.chunk_begin(chunk), end = scene.chunk_begin(chunk + 1);
    for (float* row : out) std::fill(row + begin, row + end, 0.0f);
    for (Index i = places.begin(chunk), last = places.begin(chunk + 1); i < last; ++i) {
      const uint32_t splat = shares[i].splat;
      UNROLL for (int k = 0; k < kSums; ++k) out[k][splat] += shares[i].sums[k];
    }
    finish(scene, out.data(), begin, end);
  });
}

}  // namespace ddnerf::raster
