// DDNeRF's depth distribution: core.mixture.sample_mixture and core.losses.distribution_kl.
//
// The first four inputs are the mixture: t, weights, mu, sigma.
#pragma once

#include "elementary.h"
#include "stepfun.h"

namespace ddnerf::mixture {

constexpr float kRoot2 = 1.414213562f;

// Gaussians cut to [0, 1], one a lane.
struct Truncated {
  Floats mu, sigma, scale, low, high;  // `low` and `high` are erf at the two ends.

  INLINE Truncated(const float* mus, const float* sigmas, Ints index)
      : mu(gather(mus, index)),
        sigma(gather(sigmas, index)),
        scale(1 / (kRoot2 * sigma)),
        low(erf(standard(splat(0)))),
        high(erf(standard(splat(1)))) {}

  INLINE Floats standard(Floats x) const { return (x - mu) * scale; }
  INLINE Floats cdf(Floats x) const { return (erf(standard(x)) - low) / (high - low); }

  INLINE Floats inverse_cdf(Floats p) const {
    const Floats y = clip(low + p * (high - low), kEpsilon - 1, 1 - kEpsilon);
    const Floats x = clip(mu + sigma * kRoot2 * erf_inverse(y), 0, 1);
    return p <= 0 ? splat(0) : p >= 1 ? splat(1) : x;
  }

  // Adds `weight` times the slopes of erf(standard(x)) / (high - low), with that divisor constant.
  INLINE void add_slopes(Floats x, Floats weight, Floats& by_mu, Floats& by_sigma) const {
    const Floats z = standard(x), slope = weight * kErfSlope * exp(-z * z) * scale / (high - low);
    by_mu -= slope;
    by_sigma -= slope * z * kRoot2;
  }
};

// A further input: q.
inline void sample(const Call& call) {
  const Input t = call.input(0), weights = call.input(1), mu = call.input(2), sigma = call.input(3);
  const Input q = call.input(4);
  const Output samples = call.output(0);
  const Index n = weights.columns, m = q.columns;
  call.parallel_rays(weights, [&](Index begin, Index end) {
    Scratch<> cdf(n + 1);
    for (Index ray = begin; ray < end; ++ray) {
      stepfun::cumulative(weights[ray], n, cdf);
      for (Index j = 0; j < m; j += kLanes) {
        stepfun::Location at = stepfun::locate(cdf, n, q[ray] + j, m - j);
        at.fraction = Truncated(mu[ray], sigma[ray], at.index).inverse_cdf(at.fraction);
        store(samples[ray] + j, stepfun::place(t[ray], at), m - j);
      }
    }
  });
}

// For each fine edge: its Gaussian, the fraction of that before the edge, and the fraction's
// slopes.
struct Edges {
  Scratch<int32_t> index;
  Scratch<> fraction, by_mu, by_sigma;

  explicit Edges(Index count) : index(count), fraction(count), by_mu(count), by_sigma(count) {}

  INLINE void set(Index j, stepfun::Location at, const Truncated& gaussian, bool exact_gradient) {
    const Floats before = gaussian.cdf(at.fraction);
    Floats d_mu{}, d_sigma{};
    gaussian.add_slopes(at.fraction, splat(1), d_mu, d_sigma);
    if (exact_gradient) {
      gaussian.add_slopes(splat(0), before - 1, d_mu, d_sigma);
      gaussian.add_slopes(splat(1), -before, d_mu, d_sigma);
    }
    store(index + j, at.index);
    store(fraction + j, before);
    store(by_mu + j, d_mu);
    store(by_sigma + j, d_sigma);
  }

  // Calls visit(i, fraction) for each Gaussian i that has a fraction in the fine interval j.
  template <class Visit>
  INLINE void for_each_overlap(Index j, Visit visit) const {
    const Index first = index[j], last = index[j + 1];
    for (Index i = first; i <= last; ++i) {
      visit(i, (i == last ? fraction[j + 1] : 1) - (i == first ? fraction[j] : 0));
    }
  }
};

// Further inputs: t_fine, weights_fine. Ints: exact_gradient. Floats: epsilon.
// Outputs: each ray's divergence, and its gradients for weights, mu and sigma.
inline void distribution_kl(const Call& call) {
  const Input t = call.input(0), weights = call.input(1), mu = call.input(2), sigma = call.input(3);
  const Input t_fine = call.input(4), weights_fine = call.input(5);
  const Output loss = call.output(0), d_weights = call.output(1);
  const Output d_mu = call.output(2), d_sigma = call.output(3);
  const Index n = weights.columns, m = weights_fine.columns;
  const float epsilon = call.floats[0];

  call.parallel_rays(weights, [&](Index begin, Index end) {
    Edges edges(m + 1);
    Scratch<> masses(m), d_masses(m);
    for (const Output& out : {loss, d_weights, d_mu, d_sigma})
      std::fill(out[begin], out[end], 0.0f);
    for (Index ray = begin; ray < end; ++ray) {
      const float* w = weights[ray];
      const float total = stepfun::total(w, n), total_fine = stepfun::total(weights_fine[ray], m);
      if (!(total > stepfun::kEmpty && total_fine > stepfun::kEmpty)) continue;
      for (Index j = 0; j <= m; j += kLanes) {
        const auto at = stepfun::locate(t[ray], n, t_fine[ray] + j, m + 1 - j);
        edges.set(j, at, Truncated(mu[ray], sigma[ray], at.index), call.ints[0]);
      }
      for (Index j = 0; j < m; ++j) {
        float mass = 0;
        edges.for_each_overlap(j, [&](Index i, float fraction) { mass += fraction * w[i]; });
        masses[j] = mass;
      }

      Floats divergence{}, d_total{};
      for (Index j = 0; j < m; j += kLanes) {
        const Floats target = load(weights_fine[ray] + j, m - j) / total_fine;
        const Floats mass = load(masses + j) / total, estimate = max(mass, 0) + epsilon;
        // At a tie, JAX gives each side of a maximum half of the gradient.
        const Floats passes = mass > 0 ? splat(1) : keep(mass == 0, splat(0.5f));
        const Floats d_mass = keep(first_lanes(m - j), -passes * target / (estimate * total));
        divergence += keep(first_lanes(m - j), target * log((target + epsilon) / estimate));
        d_total -= d_mass * mass;
        store(d_masses + j, d_mass);
      }
      *loss[ray] = sum(divergence);

      std::fill_n(d_weights[ray], n, sum(d_total));
      for (Index j = 0; j < m; ++j) {
        edges.for_each_overlap(
            j, [&](Index i, float part) { d_weights[ray][i] += part * d_masses[j]; });
      }
      for (Index j = 0; j <= m; ++j) {
        const Index i = edges.index[j];
        const float d_fraction = w[i] * ((j > 0 ? d_masses[j - 1] : 0) - (j < m ? d_masses[j] : 0));
        d_mu[ray][i] += d_fraction * edges.by_mu[j];
        d_sigma[ray][i] += d_fraction * edges.by_sigma[j];
      }
    }
  });
}

}  // namespace ddnerf::mixture
