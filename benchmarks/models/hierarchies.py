"""Real hierarchies, and a posterior with a second mode, written once for Pyro and NumPyro.

`centred=False` gives the form that an expert would hand to NUTS.
"""

from __future__ import annotations

import numpy as np

from .backend import Backend, pyro_backend
from .posteriors import EIGHT_SCHOOLS, read_data


class Writer:
    """A backend, with the few phrases that these models share."""

    def __init__(self, backend: Backend, centred: bool) -> None:
        self.b, self.centred = backend, centred

    def draw(self, name, family, *parameters):
        return self.b.sample(name, getattr(self.b.dist, family)(*map(self.b.array, parameters)))

    def effects(self, name, mean, scale, count, informed=False):
        """`informed` effects have so much data that NUTS, too, is best off with them centred."""
        if self.centred or informed:
            with self.b.plate(f"{name}_plate", count):
                return self.b.sample(name, self.b.dist.Normal(mean, scale))
        return self.b.deterministic(name, mean + scale * self.b.normal(f"{name}_raw", 1.0, count))


def _index(values):
    return np.asarray(values, int) - 1


def radon_intercept_centred(w, b, d):
    county = b.index(_index(d["county_idx"]))

    def model(x, y):
        mean, scale = w.draw("mu_alpha", "Normal", 0, 10), w.draw("sigma_alpha", "HalfNormal", 1)
        alpha, beta = w.effects("alpha", mean, scale, int(d["J"])), b.normal("beta", 10.0, 2)
        b.observe(b.dist.Normal(alpha[county] + x @ beta, w.draw("sigma_y", "HalfNormal", 1)), y)

    return model, (np.column_stack([d["log_uppm"], d["floor_measure"]]), d["log_radon"])


def radon_intercept_slope(w, b, d):
    county = b.index(_index(d["county_idx"]))

    def model(floor, y):
        alpha, beta = (
            w.effects(n, w.draw(f"mu_{n}", "Normal", 0, 10), w.draw(f"sigma_{n}", "HalfNormal", 1), int(d["J"]))
            for n in ("alpha", "beta")
        )
        b.observe(b.dist.Normal(alpha[county] + beta[county] * floor, w.draw("sigma_y", "HalfNormal", 1)), y)

    return model, (d["floor_measure"], d["log_radon"])


def seeds(w, b, d):
    def model(x, total, n):
        sigma = b.deterministic("sigma", w.draw("tau", "Gamma", 1e-3, 1e-3) ** -0.5)
        logits = x @ b.normal("alpha", 1000.0, 4) + w.effects("b", 0 * sigma, sigma, len(n))
        b.observe(b.dist.Binomial(total, logits=logits), n)

    return model, (np.column_stack([np.ones(len(d["n"])), d["x1"], d["x2"], d["x1"] * d["x2"]]), d["N"], d["n"])


def rats(w, b, d):
    rat = b.index(_index(d["rat"]))

    def model(x, y):
        alpha, beta = (
            w.effects(n, w.draw(f"mu_{n}", "Normal", 0, 100), b.flat(f"sigma_{n}", "positive"), int(d["N"]), True)
            for n in ("alpha", "beta")
        )
        b.observe(b.dist.Normal(alpha[rat] + beta[rat] * x, b.flat("sigma_y", "positive")), y)

    return model, (d["x"] - d["xbar"], d["y"])


def irt_2pl(w, b, d):
    def model(y):
        items, people = y.shape
        scales = [w.draw(f"sigma_{name}", "HalfCauchy", 2) for name in ("theta", "a", "b")]
        theta = w.effects("theta", 0 * scales[0], scales[0], people)
        if w.centred:
            a = b.sample("a", b.dist.LogNormal(b.array(np.zeros(items)), scales[1]).to_event(1))
        else:
            a = b.deterministic("a", b.xp.exp(w.effects("log_a", 0.0, scales[1], items)))
        difficulty = w.effects("b", w.draw("mu_b", "Normal", 0, 5), scales[2], items, informed=True)
        b.sample("y", b.dist.Bernoulli(logits=a[:, None] * (theta - difficulty[:, None])).to_event(2), obs=y)

    return model, (d["y"],)


def election88(w, b, d):
    groups = {name: b.index(_index(d[name])) for name in ("age", "edu", "age_edu", "state", "region_full")}

    def model(x, y):
        logits = x @ b.normal("beta", 100.0, 5)
        for name, index in groups.items():
            scale = w.draw(f"sigma_{name}", "Uniform", 0, 100)
            logits = logits + w.effects(name, 0 * scale, scale, int(d[f"n_{name}"]))[index]
        b.observe(b.dist.Bernoulli(logits=logits), y)

    columns = [np.ones(len(d["y"])), d["black"], d["female"], d["v_prev_full"], d["black"] * d["female"]]
    return model, (np.column_stack(columns), d["y"])


def eight_schools_centred(w, b, d):
    def model(y, sigma):
        theta = w.effects("theta", w.draw("mu", "Normal", 0, 5), w.draw("tau", "HalfCauchy", 5), len(y))
        b.observe(b.dist.Normal(theta, sigma), y)

    return model, (d["y"], d["sigma"])


def lotka_volterra(w, b, d):
    def model(y):
        theta = b.flat("theta", "positive", (4,))
        prior = b.dist.Normal(b.array([1, 0.05, 1, 0.05]), b.array([0.5, 0.05, 0.5, 0.05]))
        b.factor("theta_prior", prior.log_prob(theta).sum())
        start = b.sample("z_init", b.dist.LogNormal(b.array(np.log([10, 10])), 1.0).to_event(1))
        sigma = b.sample("sigma", b.dist.LogNormal(b.array([-1, -1]), 1.0).to_event(1))
        growth, meeting = b.xp.stack([theta[0], -theta[2]]), b.xp.stack([-theta[1], theta[3]])

        def slope(z):
            return (growth + meeting * b.xp.flip(z, (0,))) * z

        def year(z, _, h=1 / 3):
            for _ in range(3):
                k1 = slope(z)
                k2 = slope(z + h / 2 * k1)
                k3 = slope(z + h / 2 * k2)
                z = z + h / 6 * (k1 + 2 * (k2 + k3) + slope(z + h * k3))
            return z, z

        states = b.xp.concatenate([start[None], b.scan(year, start, y[1:])[1]])
        b.sample("y", b.dist.LogNormal(b.xp.log(states), sigma).to_event(2), obs=y)

    return model, (np.vstack([d["y_init"], d["y"]]),)


LOTKA_VOLTERRA = "hudson_lynx_hare-lotka_volterra"
MODELS = {
    "radon_intercept_centred": (radon_intercept_centred, "radon_mn"),
    "radon_intercept_slope": (radon_intercept_slope, "radon_mn"),
    "seeds": (seeds, "seeds_data"),
    "rats": (rats, "rats_data"),
    "eight_schools_centred": (eight_schools_centred, "eight_schools"),
    "irt_2pl": (irt_2pl, "irt_2pl"),
    "election88": (election88, "election88"),
    LOTKA_VOLTERRA: (lotka_volterra, "hudson_lynx_hare"),
}
SMALL = list(MODELS)[:5]


def load(folder, name, backend=None, centred=True):
    """The model and its arguments."""
    backend, (build, data) = backend or pyro_backend(), MODELS[name]
    model, args = build(Writer(backend, centred), backend, read_data(folder, data))
    return model, tuple(backend.array(arg) for arg in args)


# posteriordb has reference draws for these, under its own names.
IN_POSTERIORDB = {"eight_schools_centred": EIGHT_SCHOOLS, LOTKA_VOLTERRA: LOTKA_VOLTERRA}
