// Elementary functions of vectors, good to about one part in a million. NaN gives NaN.
#pragma once

#include <limits>

#include "simd.h"

namespace ddnerf {

constexpr float kLn2 = 0.693147181f;
constexpr float kErfSlope = 1.128379167f;  // At zero: 2 / sqrt(pi).
constexpr float kInfinity = std::numeric_limits<float>::infinity();
constexpr float kEpsilon = std::numeric_limits<float>::epsilon();

// c0 + c1 x + c2 x^2 + ...
template <class... Rest>
INLINE Floats polynomial(Floats x, float c0, Rest... rest) {
  if constexpr (sizeof...(rest) > 0) return c0 + x * polynomial(x, rest...);
  return splat(c0);
}

// e^x as scale * (1 + excess), where scale is a power of two and excess is small.
struct Exponential {
  Floats scale, excess;

  INLINE explicit Exponential(Floats x) {
    constexpr float kRound = 12582912 + 127;  // Adding it leaves the biased exponent in low bits.
    x = clip(x, -88.0f, 88.3f);
    const Floats rounded = x * (1 / kLn2) + kRound, n = rounded - kRound;
    const Floats r = x - n * 0.693359375f + n * 2.12194440e-4f;  // ln 2 in two parts.
    scale = (Floats)((Words)rounded << 23);
    excess = r * polynomial(r, 1, 1 / 2.f, 1 / 6.f, 1 / 24.f, 1 / 120.f, 1 / 720.f);
  }
};

INLINE Floats exp(Floats x) {
  const Exponential e(x);
  return e.scale + e.scale * e.excess;
}

INLINE Floats expm1(Floats x) {
  const Exponential e(x);
  return (e.scale - 1) + e.scale * e.excess;
}

// For positive x. With x = m 2^n and m near 1, log m = 2 artanh((m - 1) / (m + 1)).
INLINE Floats log(Floats x) {
  constexpr uint32_t kRootHalf = 0x3f3504f3;
  const Ints n = (Ints)((Words)x - kRootHalf) >> 23;
  const Floats m = (Floats)((Words)x - ((Words)n << 23)), s = (m - 1) / (m + 1);
  const Floats series = s * polynomial(s * s, 2, 2 / 3.f, 2 / 5.f, 2 / 7.f, 2 / 9.f);
  return x < kInfinity ? to_floats(n) * kLn2 + series : x;
}

// Taylor's series near zero, and Abramowitz and Stegun's 7.1.26 elsewhere.
inline Floats erf(Floats x) {
  const Floats x2 = x * x, t = 1 / (1 + 0.3275911f * abs(x));
  const Floats series = polynomial(x2, 1, -1 / 3.f, 1 / 10.f, -1 / 42.f, 1 / 216.f, -1 / 1320.f);
  const Floats tail =
      t * exp(-x2) *
      polynomial(t, 0.254829592f, -0.284496736f, 1.421413741f, -1.453152027f, 1.061405429f);
  return x2 < 0.25f ? kErfSlope * x * series : x < 0 ? tail - 1 : 1 - tail;
}

// For -1 < y < 1 (Giles 2010, "Approximating the erfinv function").
inline Floats erf_inverse(Floats y) {
  const Floats w = -log((1 - y) * (1 + y));
  const Floats centre =
      polynomial(w - 2.5f, 1.50140941f, 0.246640727f, -0.00417768164f, -0.00125372503f,
                 0.00021858087f, -4.39150654e-6f, -3.5233877e-6f, 3.43273939e-7f, 2.81022636e-8f);
  const Floats tail = polynomial(sqrt(w) - 3, 2.83297682f, 1.00167406f, 0.00943887047f,
                                 -0.0076224613f, 0.00573950773f, -0.00367342844f, 0.00134934322f,
                                 0.000100950558f, -0.000200214257f);
  return y * (w < 5 ? centre : tail);
}

}  // namespace ddnerf
