// core.decoder.decode and its gradient, on tiles of samples that stay in the first-level cache.
//
// Inputs: the seven layers, ray_bias, the features and, for the gradient, the cotangents of
// density and colour. Ints: the number of arrays of features.
#pragma once

#include "call.h"
#include "matrix.h"

namespace ddnerf::decoder {

enum Argument { kTrunk, kTrunkBias, kDensity, kDensityBias, kHead, kRgb, kRgbBias, kLayers };
constexpr int kRayBias = kLayers, kFeatures = kLayers + 1;
constexpr int kTile = 32;
constexpr Index kMostTasks = 32;  // Each task of the gradient has its own sums for all layers.

// Only the two large layers keep their shape. The others are transposed, to have long rows.
constexpr bool is_transposed(int layer) { return layer != kTrunk && layer != kHead; }

inline Matrix zeros_like(Input layer, bool transposed) {
  return transposed ? Matrix(layer.columns, layer.rows) : Matrix(layer.rows, layer.columns);
}

inline Matrix copy_of(Input layer, bool transposed) {
  Matrix matrix = zeros_like(layer, transposed);
  for (Index i = 0; i < layer.rows; ++i) {
    for (Index j = 0; j < layer.columns; ++j)
      (transposed ? matrix[j][i] : matrix[i][j]) = layer[i][j];
  }
  return matrix;
}

struct Network {
  std::vector<Matrix> layers;
  std::vector<Input> features;
  Input ray_bias;
  Index inputs, width, samples;  // `samples` on each ray.

  explicit Network(const Call& call)
      : ray_bias(call.input(kRayBias)),
        inputs(call.input(kTrunk).rows),
        width(ray_bias.columns),
        samples(call.input(kFeatures).rows / ray_bias.rows) {
    for (int i = 0; i < kLayers; ++i) layers.push_back(copy_of(call.input(i), is_transposed(i)));
    for (int i = 0; i < call.ints[0]; ++i) features.push_back(call.input(kFeatures + i));
  }

  Index rays_per_task() const {
    return std::max(ceil_div(ray_bias.rows, kMostTasks), ceil_div(8 * kTile, samples));
  }
};

// Some samples, one a row, and their activations.
struct Tile {
  const Network& net;
  Index count = 0, samples[kTile] = {}, rays[kTile] = {};
  Matrix features, hidden, head;

  explicit Tile(const Network& net)
      : net(net), features(kTile, net.inputs), hidden(kTile, net.width), head(kTile, net.width) {}

  // Packs the `wanted` samples of these rays into tiles. Activates each, and calls `use`.
  template <class Wanted, class Use>
  void for_each(Index begin, Index end, Wanted wanted, Use use) {
    const auto flush = [&] {
      activate();
      use();
      count = 0;
    };
    for (Index ray = begin; ray < end; ++ray) {
      for (Index sample = ray * net.samples; sample < (ray + 1) * net.samples; ++sample) {
        samples[count] = sample;
        rays[count] = ray;
        count += wanted(sample);
        if (count == kTile) flush();
      }
    }
    if (count) flush();
  }

  // Calls copy(chunk, in the tile, in an array) for all of the tile's features.
  template <class Arrays, class Copy>
  INLINE void pair_features(const Arrays& arrays, Copy copy) {
    const Index rows = count, stride = features.stride();
    float* column = features[0];
    for (const auto array : arrays) {
      with_chunk(array.columns, [&](auto chunk) {
        for (Index c = 0; c < array.columns; c += kLength<decltype(chunk)>) {
          for (Index i = 0; i < rows; ++i)
            copy(chunk, column + i * stride + c, array[samples[i]] + c);
        }
      });
      column += array.columns;
    }
  }

  void activate() {
    pair_features(net.features, [](auto chunk, float* tile, const float* array) {
      store(tile, load<decltype(chunk)>(array));
    });
    const float* bias = net.layers[kTrunkBias][0];
    multiply(features.plain(), net.layers[kTrunk], count, net.inputs,
             [&](Index i, Index j, Floats v) { store(hidden[i] + j, max(v + load(bias + j), 0)); });
    multiply(hidden.plain(), net.layers[kHead], count, net.width, [&](Index i, Index j, Floats v) {
      store(head[i] + j, max(v + load(net.ray_bias[rays[i]] + j, net.width - j), 0));
    });
  }
};

// The dot products of `weights` with a vector's worth of rows, from `first` on.
inline Floats project(const Matrix& activations, Index first, const float* weights) {
  Floats totals[kLanes] = {};
  for (Index j = 0; j < activations.stride(); j += kLanes) {
  UNROLL for (int i = 0; i < kLanes; ++i) {
      totals[i] += load(activations[first + i] + j) * load(weights + j);
    }
  }
  return sums([&](int i) { return totals[i]; });
}

inline void decode(const Call& call) {
  const Network net(call);
  const auto& layers = net.layers;
  const Output density = call.output(0), rgb = call.output(1);
  call.parallel(density.rows, net.rays_per_task(), [&](Index begin, Index end) {
    Tile tile(net);
    const auto write = [&] {
      for (Index first = 0; first < tile.count; first += kLanes) {
        float raw[4][kLanes];
        for (int c = 0; c < 3; ++c) {
          store(raw[c], project(tile.head, first, layers[kRgb][c]) + layers[kRgbBias][0][c]);
        }
        store(raw[3], project(tile.hidden, first, layers[kDensity][0]) + layers[kDensityBias][0][0]);
        for (Index i = 0; i < std::min<Index>(kLanes, tile.count - first); ++i) {
          const Index sample = tile.samples[first + i];
          UNROLL for (int c = 0; c < 3; ++c) rgb.data[3 * sample + c] = raw[c][i];
          density.data[sample] = raw[3][i];
        }
      }
    };
    tile.for_each(begin, end, [](Index) { return true; }, write);
  });
}

// Takes a tile back through the network. Each cotangent overwrites the activation it belongs to.
struct Backward {
  Input d_density, d_rgb;
  Output d_ray_bias;
  std::vector<Output> d_features;
  Matrix trunk_transposed, head_transposed;

  explicit Backward(const Call& call)
      : d_density(call.input(kFeatures + call.ints[0])), d_rgb(call.input(kFeatures + call.ints[0] + 1)),
        d_ray_bias(call.output(kLayers)), trunk_transposed(copy_of(call.input(kTrunk), true)),
        head_transposed(copy_of(call.input(kHead), true)) {
    for (int i = 0; i < call.ints[0]; ++i) d_features.push_back(call.output(kLayers + 1 + i));
  }

  bool matters(Index sample) const {
    const float* rgb = d_rgb.data + 3 * sample;
    return (d_density.data[sample] != 0) | (rgb[0] != 0) | (rgb[1] != 0) | (rgb[2] != 0);
  }

  void operator()(Tile& tile, std::vector<Matrix>& d_layers) const {
    const Network& net = tile.net;
    const Index count = tile.count, width = net.width;
    const auto add_to = [&](int layer) {
      return [&sums = d_layers[layer]](Index i, Index j, Floats v) { sums.add(i, j, v); };
    };

    float rgb[kTile][3] = {}, density[kTile] = {};
    for (Index i = 0; i < count; ++i) {
      UNROLL for (int c = 0; c < 3; ++c) {
        d_layers[kRgbBias][0][c] += rgb[i][c] = d_rgb.data[3 * tile.samples[i] + c];
      }
      d_layers[kDensityBias][0][0] += density[i] = d_density.data[tile.samples[i]];
    }
    multiply<3>({&rgb[0][0], 1, 3}, tile.head, 3, count, add_to(kRgb));
    multiply<1>({density, 1, 1}, tile.hidden, 1, count, add_to(kDensity));

    multiply({&rgb[0][0], 3, 1}, net.layers[kRgb], count, 3, [&](Index i, Index j, Floats v) {
      store(tile.head[i] + j, keep(load(tile.head[i] + j) > 0, v));
    });
    for (Index j = 0; j < width; j += kLanes) {
      for (Index i = 0; i < count; ++i) {
        float* bias = d_ray_bias[tile.rays[i]] + j;
        store(bias, load(bias, width - j) + load(tile.head[i] + j), width - j);
      }
    }
    multiply(tile.hidden.transposed(), tile.head, width, count, add_to(kHead));

    const float* to_density = net.layers[kDensity][0];
    multiply(tile.head.plain(), head_transposed, count, width, [&](Index i, Index j, Floats v) {
      v += density[i] * load(to_density + j);
      store(tile.hidden[i] + j, keep(load(tile.hidden[i] + j) > 0, v));
    });
    const float one = 1;
    multiply<1>({&one, 0, 0}, tile.hidden, 1, count, add_to(kTrunkBias));
    multiply(tile.features.transposed(), tile.hidden, net.inputs, count, add_to(kTrunk));

    multiply(tile.hidden.plain(), trunk_transposed, count, width,
             [&](Index i, Index j, Floats v) { store(tile.features[i] + j, v); });
    tile.pair_features(d_features, [](auto chunk, const float* tile, float* array) {
      store(array, load<decltype(chunk)>(tile));
    });
  }
};

// Outputs: the gradients of the seven layers, of ray_bias and of the features. The activations are
// worked out again, which is faster than keeping them in memory.
inline void gradient(const Call& call) {
  const Network net(call);
  const Backward backward(call);
  const Index rays = net.ray_bias.rows, step = net.rays_per_task();
  std::vector<std::vector<Matrix>> partial(ceil_div(rays, step));
  call.parallel(rays, step, [&](Index begin, Index end) {
    auto& d_layers = partial[begin / step];
    for (int i = 0; i < kLayers; ++i) d_layers.push_back(zeros_like(call.input(i), is_transposed(i)));
    std::fill(backward.d_ray_bias[begin], backward.d_ray_bias[end], 0.0f);
    for (const Output& d : backward.d_features) {
      std::fill(d[begin * net.samples], d[end * net.samples], 0.0f);
    }
    Tile tile(net);
    tile.for_each(begin, end, [&](Index sample) { return backward.matters(sample); },
                  [&] { backward(tile, d_layers); });
  });
  for (int layer = 0; layer < kLayers; ++layer) {
    Matrix& total = partial[0][layer];
    for (size_t task = 1; task < partial.size(); ++task) total += partial[task][layer];
    const Output out = call.output(layer);
    for (Index i = 0; i < out.rows; ++i) {
      for (Index j = 0; j < out.columns; ++j) out[i][j] = is_transposed(layer) ? total[j][i] : total[i][j];
    }
  }
}

}  // namespace ddnerf::decoder
