// core.splat_blocks: projection, and the step that carries a gradient back through it.
// A vector holds one number of neighbouring splats.
#pragma once

#include <array>

#include "call.h"
#include "elementary.h"

namespace ddnerf::splats {

constexpr Index kBlock = 16, kShape = 11, kTaskSize = 2048;
constexpr int kScales = 3, kQuaternion = 6, kLogit = 10;  // Their first rows in a block.
constexpr float kConstant = 0.282094792f;                 // The harmonic of degree 0.

// In the order in which kernels/splats.py joins them.
struct Camera {
  float axes[3][3], position[3], focal[2], principal[2];
};
struct Optics {
  float blur, faintest, near, margin, most_logit;
};
struct Rates {
  float position, scale, rotation, opacity, color, harmonics, b1, b2, eps, largest;
};

// One vector's worth of the splats in a block.
template <class T>
struct Rows {
  T* first;
  Rows(Array<T> blocks, Index splat) : first(blocks[splat / kBlock] + splat % kBlock) {}
  INLINE Floats operator[](int row) const { return load(first + row * kBlock); }
  INLINE void set(int row, Ints where, Floats value) const {
    store(first + row * kBlock, where ? value : (*this)[row]);
  }
};

struct Triple {
  Floats x, y, z;
  INLINE Floats operator[](int i) const { return i == 0 ? x : i == 1 ? y : z; }
};
INLINE Triple operator+(Triple a, Triple b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
INLINE Triple operator*(Floats s, Triple a) { return {s * a.x, s * a.y, s * a.z}; }
INLINE Triple operator*(Triple a, Triple b) { return {a.x * b.x, a.y * b.y, a.z * b.z}; }
INLINE Floats dot(Triple a, Triple b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Triple cross(Triple a, Triple b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}
INLINE Triple to_camera(const Camera& camera, Triple v) {
  const auto& m = camera.axes;
  return {m[0][0] * v.x + m[0][1] * v.y + m[0][2] * v.z,
          m[1][0] * v.x + m[1][1] * v.y + m[1][2] * v.z,
          m[2][0] * v.x + m[2][1] * v.y + m[2][2] * v.z};
}
INLINE Triple to_world(const Camera& camera, Triple v) {
  const auto& m = camera.axes;
  return {m[0][0] * v.x + m[1][0] * v.y + m[2][0] * v.z,
          m[0][1] * v.x + m[1][1] * v.y + m[2][1] * v.z,
          m[0][2] * v.x + m[1][2] * v.y + m[2][2] * v.z};
}

// Where the means lie, as the camera sees them.
struct Place {
  Triple offset;
  Floats depth, nearness, x, y;  // x and y are over the depth.

  template <class T>
  INLINE Place(Rows<T> rows, const Camera& camera) {
    const auto& from = camera.position;
    offset = {rows[0] - from[0], rows[1] - from[1], rows[2] - from[2]};
    const Triple seen = to_camera(camera, offset);
    depth = seen.z, nearness = 1 / depth, x = seen.x * nearness, y = seen.y * nearness;
  }
};

// core.splats.footprints, with the values that its gradient needs.
struct Shape {
  Floats w, shrink;  // The unit quaternion is (w, v). `shrink` made it one.
  Triple v;
  Triple right, down, forward;  // The three scaled axes, along each of the camera's.
  Triple across, along, normal;
  Floats xx, yy, sharp, blurred, p, r, q, solid, opacity;

  template <class T>
  INLINE Shape(Rows<T> rows, const Camera& camera, const Place& place, float blur) {
    w = rows[kQuaternion],
    v = {rows[kQuaternion + 1], rows[kQuaternion + 2], rows[kQuaternion + 3]};
    shrink = 1 / sqrt(w * w + dot(v, v));
    w *= shrink, v = shrink * v;
    const auto [x, y, z] = v;
    const Triple columns[3] = {{1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)},
                               {2 * (x * y - w * z), 1 - 2 * (x * x + z * z), 2 * (y * z + w * x)},
                               {2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)}};
    Triple axes[3];
    UNROLL for (int i = 0; i < 3; ++i) {
      axes[i] = exp(rows[kScales + i]) * to_camera(camera, columns[i]);
    }
    right = {axes[0].x, axes[1].x, axes[2].x};
    down = {axes[0].y, axes[1].y, axes[2].y};
    forward = {axes[0].z, axes[1].z, axes[2].z};
    across = camera.focal[0] * place.nearness * (right + -place.x * forward);
    along = camera.focal[1] * place.nearness * (down + -place.y * forward);
    normal = cross(across, along);
    xx = dot(across, across) + blur, yy = dot(along, along) + blur;
    sharp = dot(normal, normal), blurred = sharp + blur * (xx + yy - blur);
    p = sqrt(yy / blurred), q = 1 / sqrt(yy), r = -dot(across, along) * p * q * q;
    solid = 1 / (1 + exp(-rows[kLogit]));
    opacity = solid * sqrt(sharp / blurred);
  }
};

// core.harmonics.basis, and the colours before they are clamped.
struct Shading {
  Floats basis[16];
  Triple colors;

  template <class T>
  INLINE Shading(Rows<T> rows, const Place& place, int count) {
    const auto [x, y, z] = 1 / sqrt(dot(place.offset, place.offset)) * place.offset;
    const Floats xx = x * x, yy = y * y, zz = z * z, rim = 4 * zz - xx - yy;
    basis[0] = splat(kConstant);
    basis[1] = -0.48860251f * y, basis[2] = 0.48860251f * z, basis[3] = -0.48860251f * x;
    basis[4] = 1.09254843f * x * y, basis[5] = -1.09254843f * y * z;
    basis[6] = 0.31539157f * (2 * zz - xx - yy);
    basis[7] = -1.09254843f * x * z, basis[8] = 0.54627422f * (xx - yy);
    basis[9] = -0.59004359f * y * (3 * xx - yy), basis[10] = 2.89061144f * x * y * z;
    basis[11] = -0.45704580f * y * rim, basis[12] = 0.37317633f * z * (2 * zz - 3 * xx - 3 * yy);
    basis[13] = -0.45704580f * x * rim, basis[14] = 1.44530572f * z * (xx - yy);
    basis[15] = -0.59004359f * x * (xx - 3 * yy);
    Triple sum = {splat(0.5f), splat(0.5f), splat(0.5f)};
    for (int k = 0, row = kShape; k < count; ++k, row += 3) {
      sum = sum + basis[k] * Triple{rows[row], rows[row + 1], rows[row + 2]};
    }
    colors = sum;
  }
};

inline int harmonics_in(Index block_size) { return (block_size / kBlock - kShape) / 3; }

// The ten rows of the footprints that a kernel gives: x, y, p, r, q, opacity, colour and depth.
inline std::array<float*, 10> footprint_rows(const Call& call) {
  const Output centres = call.output(0), factors = call.output(1), colors = call.output(3);
  return {centres[0], centres[1], factors[0], factors[1], factors[2],
          call.output(2).data, colors[0],  colors[1],  colors[2],  call.output(4).data};
}

// Inputs: the blocks and the camera. Outputs: the footprints. Ints: the image's size.
inline void project(const Call& call) {
  const Input blocks = call.input(0);
  const Camera camera = load<Camera>(call.input(1).data);
  const Optics optics = load<Optics>(call.floats.begin());
  const auto out = footprint_rows(call);
  const float width = call.ints[0], height = call.ints[1];
  const float reach = -2 * __builtin_logf(optics.faintest);  // Squared.

  const int count = harmonics_in(blocks.columns);
  call.parallel(blocks.rows * kBlock, kTaskSize, [&](Index begin, Index end) {
    for (float* row : out) std::fill(row + begin, row + end, 0.0f);
    for (Index i = begin; i < end; i += kLanes) {
      const Rows rows(blocks, i);
      if (i + 4 * kBlock < end) {
        const float* ahead = rows.first + 4 * blocks.columns;
        for (int row : {0, 1, 2, kQuaternion}) __builtin_prefetch(ahead + row * kBlock);
      }
      const Place place(rows, camera);
      const Floats x = camera.focal[0] * place.x + camera.principal[0];
      const Floats y = camera.focal[1] * place.y + camera.principal[1];
      const Floats beside = max(abs(x - width / 2) - width / 2, 0);
      const Floats above = max(abs(y - height / 2) - height / 2, 0);
      Ints drawn = (place.depth > optics.near) & (beside < optics.margin * width) &
                   (above < optics.margin * height);
      if (!bits(drawn)) continue;
      const Shape shape(rows, camera, place, optics.blur);
      drawn &= (shape.opacity > optics.faintest) & (beside * beside < reach * shape.xx) &
               (above * above < reach * shape.yy) & (shape.p > 0) & (shape.q > 0);
      if (!bits(drawn)) continue;
      const Shading shading(rows, place, count);
      const auto& rgb = shading.colors;
      const Floats values[10] = {x, y, shape.p, shape.r, shape.q, shape.opacity,
                                 max(rgb[0], 0), max(rgb[1], 0), max(rgb[2], 0), place.depth};
      UNROLL for (const Floats value : values) drawn &= abs(value) < kInfinity;
      UNROLL for (int k = 0; k < 10; ++k) store(out[k] + i, keep(drawn, values[k]));
    }
  });
}

// The gradient of a block's first rows, from that of x, y, p, r, q, the opacity and the depth.
INLINE void pull_back(const Camera& camera, const Place& place, const Shape& s, float blur,
                      const Floats (&of)[7], Floats* gradient) {
  const auto [of_x, of_y, of_p, of_r, of_q, of_opacity, of_depth] = of;
  // These three are of the logarithms.
  const Floats log_p = of_p * s.p + of_r * s.r, log_opacity = of_opacity * s.opacity;
  const Floats log_yy = 0.5f * (log_p - of_q * s.q) - of_r * s.r;
  const Floats of_blurred = -0.5f * (log_p + log_opacity) / s.blurred;
  const Floats of_sharp = 2 * of_blurred + log_opacity / s.sharp;  // Doubled, as the next two are.
  const Floats of_xx = 2 * blur * of_blurred, of_yy = of_xx + 2 * log_yy * s.q * s.q;
  const Floats of_xy = -of_r * s.p * s.q * s.q;
  const Triple across = of_xx * s.across + of_xy * s.along + of_sharp * cross(s.along, s.normal);
  const Triple along = of_yy * s.along + of_xy * s.across + of_sharp * cross(s.normal, s.across);

  const Triple scales = across * s.across + along * s.along;
  const Triple right = camera.focal[0] * place.nearness * across;
  const Triple down = camera.focal[1] * place.nearness * along;
  const Triple forward = -place.x * right + -place.y * down;
  const Floats x = camera.focal[0] * of_x - dot(right, s.forward);
  const Floats y = camera.focal[1] * of_y - dot(down, s.forward);
  const Floats z = -(scales.x + scales.y + scales.z + place.x * x + place.y * y);
  const Floats near = place.nearness;
  const Triple mean = to_world(camera, {near * x, near * y, near * z + of_depth});

  const Triple torque = 2 * s.shrink *
                        to_world(camera, {dot(s.down, forward) - dot(s.forward, down),
                                          dot(s.forward, right) - dot(s.right, forward),
                                          dot(s.right, down) - dot(s.down, right)});
  const Triple turn = s.w * torque + cross(torque, s.v);
  UNROLL for (int i = 0; i < 3; ++i) {
    gradient[i] = mean[i], gradient[kScales + i] = scales[i];
    gradient[kQuaternion + 1 + i] = turn[i];
  }
  gradient[kQuaternion] = -dot(torque, s.v);
  gradient[kLogit] = log_opacity * (1 - s.solid);
}

// Inputs: the blocks, the three moments, the footprints' gradient, the camera and the rates.
// The outputs are the first four inputs' memory.
inline void descend(const Call& call) {
  const Output blocks = call.output(0), mus = call.output(1), nus = call.output(2);
  const Output all_tallies = call.output(3);
  const Input centres = call.input(4), factors = call.input(5), colors = call.input(7);
  const float *opacities = call.input(6).data, *depths = call.input(8).data;
  const Camera camera = load<Camera>(call.input(9).data);
  const Rates rates = load<Rates>(call.input(10).data);
  const Optics optics = load<Optics>(call.floats.begin());

  const int count = harmonics_in(blocks.columns);
  call.parallel(blocks.rows * kBlock, kTaskSize, [&](Index begin, Index end) {
    for (Index i = begin; i < end; i += kLanes) {
      Ints seen = load(opacities + i) != 0;
      if (!bits(seen)) continue;
      const Rows rows(blocks, i), mu(mus, i), nu(nus, i), tallies(all_tallies, i);
      for (int row = 0; row < kShape; ++row) __builtin_prefetch(mu.first + row * kBlock);
      for (int row = 0; row < kShape + 3; ++row) __builtin_prefetch(nu.first + row * kBlock);
      const Place place(rows, camera);
      const Shading shading(rows, place, count);
      const Shape shape(rows, camera, place, optics.blur);
      const Floats of[7] = {load(centres[0] + i), load(centres[1] + i), load(factors[0] + i),
                            load(factors[1] + i), load(factors[2] + i), load(opacities + i),
                            load(depths + i)};
      Floats gradient[kShape + 3], size = {};
      pull_back(camera, place, shape, optics.blur, of, gradient);
      UNROLL for (int c = 0; c < 3; ++c) {
        const Floats wanted = load(colors[c] + i);
        gradient[kShape + c] = keep((shading.colors[c] > 0) | (wanted < 0), wanted);
      }
      UNROLL for (const Floats each : gradient) size += each * each;
      seen &= (size < kInfinity) & (place.depth > 0);

      const Floats sightings = tallies[0] + 1, forgetting = max(1 / sightings, 1 - rates.b2);
      tallies.set(0, seen, sightings);
      tallies.set(1, seen, tallies[1] + 1);
      tallies.set(2, seen, tallies[2] + sqrt(of[0] * of[0] + of[1] * of[1]));
      Floats step[kShape + 3];
      UNROLL for (int k = 0; k < kShape + 3; ++k) {
        const Floats square = nu[k] + forgetting * (gradient[k] * gradient[k] - nu[k]);
        nu.set(k, seen, square);
        step[k] = k < kShape ? mu[k] + (1 - rates.b1) * (gradient[k] - mu[k]) : gradient[k];
        if (k < kShape) mu.set(k, seen, step[k]);
        step[k] /= sqrt(square + rates.eps * rates.eps);
      }

      const Floats largest = log(rates.largest * place.depth);
      UNROLL for (int k = 0; k < 3; ++k) {
        rows.set(k, seen, rows[k] - rates.position * place.depth * step[k]);
        const int at = kScales + k;
        rows.set(at, seen, min(rows[at] - rates.scale * step[at], largest));
      }
      UNROLL for (int k = kQuaternion; k < kLogit; ++k) {
        rows.set(k, seen, shape.shrink * rows[k] - rates.rotation * step[k]);
      }
      const Floats logit = rows[kLogit] - rates.opacity * step[kLogit];
      rows.set(kLogit, seen, min(logit, optics.most_logit));
      UNROLL for (int c = kShape; c < kShape + 3; ++c) {
        const Floats color = rows[c] - rates.color * step[c];
        rows.set(c, seen, clip(color, -0.5f / kConstant, 0.5f / kConstant));
        const Floats change = rates.harmonics / kConstant * step[c];
        for (int k = 1; k < count; ++k) {
          rows.set(c + 3 * k, seen, rows[c + 3 * k] - change * shading.basis[k]);
        }
      }
    }
  });
}

}  // namespace ddnerf::splats
