// core.grid.interpolate and its two gradients.
//
// Inputs: x, footprint, the tables and, for a gradient, each level's cotangent.
// Ints, for each level: its number of axes, three axes, three sizes and whether it is dense.
#pragma once

#include <numeric>

#include "call.h"

namespace ddnerf::grid {

constexpr uint32_t kHashPrimes[] = {1, 2654435761, 805459861};
constexpr int kBlock =
    256;                   // Points whose cells are found at once, so that they can be prefetched.
constexpr int kAhead = 8;  // How many points ahead.
constexpr Index kCachedFloats = 1 << 17;  // A table up to this size needs no prefetching.
constexpr Index kTaskPoints = 8 * kBlock;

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

  INLINE void find(const Level& level, Index point, Index count) {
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

// Calls visit(point, cells, lane) in order, for each point from `begin` to `end` that is `wanted`
// and for which the level has not faded out. Meanwhile it prefetches later points' rows of `table`.
template <int D, class Wanted, class Visit>
INLINE void for_each_point(const Level& level, const float* table, Index begin, Index end,
                           Wanted wanted, Visit visit) {
  const bool cached = level.table.size() <= kCachedFloats;
  Cells<D> cells[kBlock / kLanes];
  size_t points[kBlock];
  for (; begin < end; begin += kBlock) {
    Index count = 0;
    for (Index first = 0; first < kBlock && begin + first < end; first += kLanes) {
      const Index left = end - begin - first, before = count;
      Cells<D>& vector = cells[first / kLanes];
      vector.fade = level.fade(begin + first, left);
      uint32_t lanes = bits(vector.fade != 0) & bits(first_lanes(left));
      for (; lanes; lanes &= lanes - 1) {
        points[count] = first + __builtin_ctz(lanes);
        count += wanted(begin + points[count]);
      }
      if (count > before) vector.find(level, begin + first, left);
    }
    const Index prefetched = cached ? 0 : count;
    for (Index i = -kAhead; i < count; ++i) {
      if (i + kAhead < prefetched) {
        const size_t next = points[i + kAhead];
        UNROLL for (auto& offsets : cells[next / kLanes].offsets) {
          __builtin_prefetch(table + offsets[next % kLanes]);
        }
      }
      if (i >= 0) visit(begin + points[i], cells[points[i] / kLanes], points[i] % kLanes);
    }
  }
}

template <int D, class Chunk>
void read(const Level& level, Output features, Index begin, Index end) {
  std::fill(features[begin], features[end], 0.0f);
  for (Index c = 0; c < features.columns; c += kLength<Chunk>) {
    const float* table = level.table.data + c;
    const auto blend = [=](Index point, auto& cells, size_t lane) {
      Chunk totals[2] = {};
      UNROLL for (int k = 0; k < cells.kCorners; ++k) {
        totals[k % 2] += cells.weights[k][lane] * load<Chunk>(table + cells.offsets[k][lane]);
      }
      store(features[point] + c, totals[0] + totals[1]);
    };
    for_each_point<D>(level, table, begin, end, [](Index) { return true; }, blend);
  }
}

template <int D, class Chunk>
void scatter(const Level& level, Input cotangent, Output gradient) {
  std::fill_n(gradient.data, gradient.size(), 0.0f);
  for (Index c = 0; c < gradient.columns; c += kLength<Chunk>) {
    float* table = gradient.data + c;
    const auto matters = [=](Index point) {
      return any_nonzero(cotangent[point] + c, kLength<Chunk>);
    };
    const auto add = [=](Index point, auto& cells, size_t lane) {
      const Chunk g = load<Chunk>(cotangent[point] + c);
      UNROLL for (int k = 0; k < cells.kCorners; ++k) {
        float* row = table + cells.offsets[k][lane];
        store(row, load<Chunk>(row) + cells.weights[k][lane] * g);
      }
    };
    for_each_point<D>(level, table, 0, cotangent.rows, matters, add);
  }
}

template <int D>
void add_slopes(const Level& level, Input cotangent, Output gradient, Index begin, Index end) {
  const auto matters = [=](Index point) { return any_nonzero(cotangent[point], cotangent.columns); };
  const auto add = [&](Index point, auto& cells, size_t lane) {
    // The corners' values along the cotangent are blended one axis at a time. The slope along an
    // axis starts as a difference there, and is blended along the axes that remain.
    float values[1 << D], slopes[D][1 << D];
    UNROLL for (int k = 0; k < 1 << D; ++k) {
      const float* row = level.table.data + cells.offsets[k][lane];
      values[k] = std::inner_product(row, row + cotangent.columns, cotangent[point], 0.0f);
    }
    UNROLL for (int a = D - 1; a >= 0; --a) {
      const float beyond = cells.beyond[a][lane];
      UNROLL for (int k = 0; k < 1 << a; ++k) {
        const int up = k + (1 << a);
        for (int b = a + 1; b < D; ++b) slopes[b][k] += beyond * (slopes[b][up] - slopes[b][k]);
        slopes[a][k] = values[up] - values[k];
        values[k] += beyond * slopes[a][k];
      }
    }
    for (int a = 0; a < D; ++a) {
      gradient[level.axes[a]][point] += slopes[a][0] * cells.fade[lane] * (level.sizes[a] - 1);
    }
  };
  for_each_point<D>(level, level.table.data, begin, end, matters, add);
}

// Level by level, so that one table at a time fills the cache.
inline void interpolate(const Call& call) {
  const Index points = call.input(0).columns, parts = ceil_div(points, kTaskPoints);
  call.parallel(Level::count(call) * parts, [&](Index task) {
    const Level level(call, task / parts);
    const Index begin = task % parts * kTaskPoints, end = std::min(points, begin + kTaskPoints);
    with_chunk(level.table.columns, [&](auto chunk) {
      const auto run = level.dimensions == 2 ? read<2, decltype(chunk)> : read<3, decltype(chunk)>;
      run(level, call.output(task / parts), begin, end);
    });
  });
}

// One task a level, so that no two threads add to one row. The finest, which are slowest, go first.
inline void table_gradients(const Call& call) {
  const Index levels = Level::count(call);
  call.parallel(levels, [&](Index task) {
    const Index i = levels - 1 - task;
    const Level level(call, i);
    with_chunk(level.table.columns, [&](auto chunk) {
      using Chunk = decltype(chunk);
      const auto run = level.dimensions == 2 ? scatter<2, Chunk> : scatter<3, Chunk>;
      run(level, call.input(2 + levels + i), call.output(i));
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
      const auto run = level.dimensions == 2 ? add_slopes<2> : add_slopes<3>;
      run(level, call.input(2 + levels + i), gradient, begin, end);
    }
  });
}

}  // namespace ddnerf::grid
