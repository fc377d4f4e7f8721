// core.grid.interpolate and its two gradients.
//
// Inputs: x, footprint, the tables and, for a gradient, each level's cotangent.
// Ints, for each level: its number of axes, three axes, three sizes and whether it is dense.
#pragma once

#include "call.h"

namespace ddnerf::grid {

constexpr uint32_t kHashPrimes[] = {1, 2654435761, 805459861};
constexpr Index kCachedFloats = 1 << 17;  // A table up to this size needs no prefetching.
constexpr Index kLineFloats = 16;
constexpr Index kTaskPoints = 2048;
constexpr Index kMostSlabs = 8;  // Each slab finds every point's cell again.

struct Level {
  static constexpr int kInts = 8;
  static Index count(const Call& call) { return call.ints.size() / kInts; }

  Input x, footprint, table;
  Index dimensions;
  const int64_t *axes, *sizes;
  bool dense;

  Level(const Call& call, Index i)
      : x(call.input(0)),
        footprint(call.input(1)),
        table(call.input(2 + i)),
        dimensions(call.ints[kInts * i]),
        axes(&call.ints[kInts * i + 1]),
        sizes(axes + 3),
        dense(sizes[3]) {}

  Floats fade(Index point, Index count) const {
    const float cells = *std::max_element(sizes, sizes + dimensions) - 1;
    return clip(2 - load(footprint.data + point, count) * cells, 0, 1);
  }
};

// The cells of one vector of points. Bit a of a corner's number says that it is up along axis a.
template <int D>
struct Cells {
  static constexpr int kCorners = 1 << D;
  uint32_t offsets[kCorners][kLanes];  // Into the table, in floats.
  float weights[kCorners][kLanes];
  Floats beyond[D], fade;
  uint32_t
      lanes;  // A bit for each point that is wanted, and for which the level has not faded out.

  template <class Wanted>
  INLINE void find(const Level& level, Index point, Index count, Wanted wanted) {
    lanes = 0;
    if (count <= 0) return;
    fade = level.fade(point, count);
    lanes = bits(fade != 0) & bits(first_lanes(count)) & wanted(point, count);
    if (!lanes) return;
    Words rows[kCorners] = {};
    Floats products[kCorners] = {fade};
    UNROLL for (int a = 0; a < D; ++a) {
      const uint32_t size = level.sizes[a];
      const Floats position = load(level.x[level.axes[a]] + point, count) * float(size - 1);
      const Ints below = safe_index(position, size - 2);
      beyond[a] = position - to_floats(below);
      const Words hash = (Words)below * kHashPrimes[a];
      UNROLL for (int k = 0; k < 1 << a; ++k) {
        const int up = k + (1 << a);
        if (level.dense) {
          rows[k] = rows[k] * size + (Words)below;
          rows[up] = rows[k] + 1;
        } else {
          rows[up] = rows[k] ^ (hash + kHashPrimes[a]);
          rows[k] ^= hash;
        }
        products[up] = products[k] * beyond[a];
        products[k] *= 1 - beyond[a];
      }
    }
    const uint32_t length = level.table.rows, channels = level.table.columns;
    UNROLL for (int k = 0; k < kCorners; ++k) {
      if (!level.dense) rows[k] = length & (length - 1) ? rows[k] % length : rows[k] & (length - 1);
      store(offsets[k], rows[k] * channels);
      store(weights[k], products[k]);
    }
  }
};

// Calls visit(first, cells, lane) in order for each of the cells' lanes, and then finish(first,
// cells), for each vector of points. Meanwhile it prefetches the next vector's rows of `table`.
template <int D, class Wanted, class Visit, class Finish>
INLINE void for_each_point(const Level level, const float* table, Index begin, Index end,
                           Wanted wanted, Visit visit, Finish finish) {
  const bool cached = level.table.size() <= kCachedFloats;
  Cells<D> both[2], *cells = both, *next = both + 1;
  next->find(level, begin, end - begin, wanted);
  for (Index first = begin; first < end; first += kLanes) {
    std::swap(cells, next);
    next->find(level, first + kLanes, end - first - kLanes, wanted);
    for (uint32_t now = cells->lanes, later = cached ? 0 : next->lanes; now | later;) {
      if (later) {
        const size_t lane = __builtin_ctz(later);
        UNROLL for (auto& offsets : next->offsets) __builtin_prefetch(table + offsets[lane]);
      }
      if (now) visit(first, *cells, __builtin_ctz(now));
      now &= now - 1, later &= later - 1;
    }
    if (cells->lanes) finish(first, *cells);
  }
}

// For `for_each_point`: the points whose cotangent is other than zero.
template <class Chunk>
INLINE auto that_matter(Input cotangent) {
  return [=](Index first, Index count) {
    const float* values = cotangent[first];
    if (cotangent.columns == kLength<Chunk> && count >= kLanes) {
      return bits(sums<kLength<Chunk>>([=](int i) { return abs(load(values + i * kLanes)); }) != 0);
    }
    uint32_t lanes = 0;
    for (Index i = 0; i < std::min<Index>(count, kLanes); ++i) {
      lanes |= any_nonzero(cotangent[first + i], cotangent.columns) << i;
    }
    return lanes;
  };
}

constexpr auto kAll = [](Index, Index) { return ~0u; };
constexpr auto kNothing = [](Index, auto&) {};

template <int D, class Chunk>
void read(const Level& level, Output features, Index begin, Index end) {
  std::fill(features[begin], features[end], 0.0f);
  for (Index c = 0; c < features.columns; c += kLength<Chunk>) {
    const float* table = level.table.data + c;
    const auto blend = [=](Index first, auto& cells, size_t lane) {
      Chunk totals[2] = {};
      UNROLL for (int k = 0; k < cells.kCorners; ++k) {
        totals[k % 2] += cells.weights[k][lane] * load<Chunk>(table + cells.offsets[k][lane]);
      }
      store(features[first + lane] + c, totals[0] + totals[1]);
    };
    for_each_point<D>(level, table, begin, end, kAll, blend, kNothing);
  }
}

template <class Chunk>
INLINE void add_to_row(float* row, float weight, Chunk g) {
  store(row, load<Chunk>(row) + weight * g);
}

template <int D, class Chunk>
void scatter(const Level& level, Input cotangent, Output gradient) {
  std::fill_n(gradient.data, gradient.size(), 0.0f);
  for (Index c = 0; c < gradient.columns; c += kLength<Chunk>) {
    float* table = gradient.data + c;
    const auto add = [=](Index first, auto& cells, size_t lane) {
      const Chunk g = load<Chunk>(cotangent[first + lane] + c);
      UNROLL for (int k = 0; k < cells.kCorners; ++k) {
        add_to_row(table + cells.offsets[k][lane], cells.weights[k][lane], g);
      }
    };
    for_each_point<D>(level, table, 0, cotangent.rows, that_matter<Chunk>(cotangent), add, kNothing);
  }
}

// The same sums in the same order, for the rows from `begin` to `end` alone.
template <int D, class Chunk>
void scatter_slab(const Level& level, Input cotangent, Output gradient, Index begin, Index end) {
  std::fill(gradient[begin], gradient[end], 0.0f);
  const uint32_t low = begin * gradient.columns, length = (end - begin) * gradient.columns;
  Cells<D> cells;
  for (Index c = 0; c < gradient.columns; c += kLength<Chunk>) {
    for (Index first = 0; first < cotangent.rows; first += kLanes) {
      cells.find(level, first, cotangent.rows - first, that_matter<Chunk>(cotangent));
      if (!cells.lanes) continue;
      Ints inside{};  // For each point, a bit for each corner.
      UNROLL for (int k = 0; k < cells.kCorners; ++k) {
        inside |= (load<Words>(cells.offsets[k]) - low < length) & 1 << k;
      }
      for (uint32_t lanes = cells.lanes & bits(inside != 0); lanes; lanes &= lanes - 1) {
        const int lane = __builtin_ctz(lanes);
        const Chunk g = load<Chunk>(cotangent[first + lane] + c);
        for (uint32_t corners = inside[lane]; corners; corners &= corners - 1) {
          const int k = __builtin_ctz(corners);
          add_to_row(gradient.data + c + cells.offsets[k][lane], cells.weights[k][lane], g);
        }
      }
    }
  }
}

template <int D, class Chunk>
void add_slopes(const Level& level, Input cotangent, Output gradient, Index begin, Index end) {
  constexpr Index length = kLength<Chunk>;
  float products[1 << D][kLanes * length] = {};  // Of each corner's row and the cotangent.
  for (Index c = 0; c < cotangent.columns; c += length) {
    const float* table = level.table.data + c;
    const auto multiply = [&](Index first, auto& cells, size_t lane) {
      const Chunk g = load<Chunk>(cotangent[first + lane] + c);
      UNROLL for (int k = 0; k < 1 << D; ++k) {
        store(products[k] + lane * length, g * load<Chunk>(table + cells.offsets[k][lane]));
      }
    };
    // The corners' values along the cotangent are blended one axis at a time. The slope along an
    // axis starts as a difference there, and is blended along the axes that remain.
    const auto add = [&](Index first, auto& cells) {
      Floats values[1 << D], slopes[D][1 << D];
      UNROLL for (int k = 0; k < 1 << D; ++k) {
        values[k] = sums<length>([&](int i) { return load(products[k] + i * kLanes); });
      }
      UNROLL for (int a = D - 1; a >= 0; --a) {
        const Floats beyond = cells.beyond[a];
        UNROLL for (int k = 0; k < 1 << a; ++k) {
          const int up = k + (1 << a);
          for (int b = a + 1; b < D; ++b) slopes[b][k] += beyond * (slopes[b][up] - slopes[b][k]);
          slopes[a][k] = values[up] - values[k];
          values[k] += beyond * slopes[a][k];
        }
      }
      const Ints visited = (int32_t(cells.lanes) >> lane_numbers() & 1) != 0;
      for (int a = 0; a < D; ++a) {
        float* total = gradient[level.axes[a]] + first;
        const Floats slope = slopes[a][0] * cells.fade * float(level.sizes[a] - 1);
        store(total, load(total, end - first) + keep(visited, slope), end - first);
      }
    };
    for_each_point<D>(level, table, begin, end, that_matter<Chunk>(cotangent), multiply, add);
  }
}

// Reads a table in order, if so many points will read most of it. That brings it from memory to the
// cache several times as fast as they would.
inline void warm(const Level& level) {
  if (level.x.columns * kLineFloats * 2 < level.table.size()) return;
  const volatile float* table = level.table.data;
  for (Index i = 0, size = level.table.size(); i < size; i += kLineFloats) (void)+table[i];
}

// Level by level, so that one table at a time fills the cache.
inline void interpolate(const Call& call) {
  const Index points = call.input(0).columns, parts = ceil_div(points, kTaskPoints);
  call.parallel(Level::count(call) * parts, [&](Index task) {
    const Level level(call, task / parts);
    const Index begin = task % parts * kTaskPoints, end = std::min(points, begin + kTaskPoints);
    if (begin == 0) warm(level);
    with_chunk(level.table.columns, [&](auto chunk) {
      const auto run = level.dimensions == 2 ? read<2, decltype(chunk)> : read<3, decltype(chunk)>;
      run(level, call.output(task / parts), begin, end);
    });
  });
}

// No two tasks add to one row: each has a level, or a slab of one where there are more threads than
// levels. The finest, which are slowest, go first.
inline void table_gradients(const Call& call) {
  const Index levels = Level::count(call);
  const Index slabs = std::clamp<Index>(ceil_div(call.pool.num_threads(), levels), 1, kMostSlabs);
  call.parallel(levels * slabs, [&](Index task) {
    const Index i = levels - 1 - task / slabs, slab = task % slabs;
    const Level level(call, i);
    const Input cotangent = call.input(2 + levels + i);
    const Output gradient = call.output(i);
    const Index begin = gradient.rows * slab / slabs, end = gradient.rows * (slab + 1) / slabs;
    with_chunk(level.table.columns, [&](auto chunk) {
      using Chunk = decltype(chunk);
      const bool flat = level.dimensions == 2;
      if (slabs == 1) return (flat ? scatter<2, Chunk> : scatter<3, Chunk>)(level, cotangent, gradient);
      (flat ? scatter_slab<2, Chunk> : scatter_slab<3, Chunk>)(level, cotangent, gradient, begin, end);
    });
  });
}

inline void point_gradient(const Call& call) {
  const Index levels = Level::count(call);
  const Output gradient = call.output(0);
  call.parallel(gradient.columns, kTaskPoints, [&](Index begin, Index end) {
    for (Index a = 0; a < gradient.rows; ++a) std::fill(gradient[a] + begin, gradient[a] + end, 0.0f);
    for (Index i = 0; i < levels; ++i) {
      const Level level(call, i);
      with_chunk(level.table.columns, [&](auto chunk) {
        using Chunk = decltype(chunk);
        const auto run = level.dimensions == 2 ? add_slopes<2, Chunk> : add_slopes<3, Chunk>;
        run(level, call.input(2 + levels + i), gradient, begin, end);
      });
    }
  });
}

}  // namespace ddnerf::grid
