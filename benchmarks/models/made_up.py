"""Hierarchies with simulated data, each awkward in its own way. Their references are long runs of NumPyro's NUTS."""

from __future__ import annotations

import numpy as np

from .backend import pyro_backend
from .hierarchies import Writer


def _one_way(w, b, random, groups, size, scale):
    group = np.arange(groups * size) % groups
    index = b.index(group)

    def model(y):
        effect = w.effects("effect", w.draw("mu", "Normal", 0, 5), w.draw("tau", "HalfNormal", 2), groups)
        b.observe(b.dist.Normal(effect[index], w.draw("sigma", "HalfNormal", 2)), y)

    return model, (1 + scale * random.standard_normal(groups)[group] + random.standard_normal(len(group)),)


def zero_scale(w, b, random):
    return _one_way(w, b, random, 20, 10, 0.0)


def three_groups(w, b, random):
    return _one_way(w, b, random, 3, 8, 1.0)


def correlated_slopes(w, b, random):
    group, x = np.arange(240) % 24, random.standard_normal(240)
    truth = random.multivariate_normal([1, -1], [[1, 0.3], [0.3, 0.25]], 24)
    index = b.index(group)

    def model(x, y):
        mean = b.normal("mean", 5.0, 2)
        scales = b.sample("scales", b.dist.HalfNormal(b.array([2.0, 2.0])).to_event(1))
        root = b.sample("root", b.dist.LKJCholesky(2, b.array(2.0)))
        b.deterministic("rho", root[1, 0])
        if w.centred:
            with b.plate("groups", 24):
                effect = b.sample("effect", b.dist.MultivariateNormal(mean, scale_tril=scales[:, None] * root))
        else:
            raw = b.normal("effect_raw", 1.0, 48).reshape(24, 2)
            effect = b.deterministic("effect", mean + raw @ (scales[:, None] * root).T)
        b.observe(b.dist.Normal(effect[index, 0] + effect[index, 1] * x, w.draw("sigma", "HalfNormal", 2)), y)

    return model, (x, truth[group, 0] + truth[group, 1] * x + random.standard_normal(240))


def six_scales(w, b, random):
    sizes, sds = (6, 8, 10, 12, 15), (1.0, 0.5, 0.1, 0.3, 0.7)
    groups = [random.integers(size, size=300) for size in sizes]
    y = sum(sd * random.standard_normal(size)[group] for size, sd, group in zip(sizes, sds, groups, strict=True))
    indices = list(map(b.index, groups))

    def model(y):
        mean = w.draw("mu", "Normal", 0, 5)
        for number, (size, index) in enumerate(zip(sizes, indices, strict=True)):
            scale = w.draw(f"tau{number}", "HalfNormal", 1)
            mean = mean + w.effects(f"effect{number}", 0 * scale, scale, size)[index]
        b.observe(b.dist.Normal(mean, w.draw("sigma", "HalfNormal", 2)), y)

    return model, (y + random.standard_normal(300),)


def small_horseshoe(w, b, random):
    x = random.standard_normal((80, 15))

    def model(x, y):
        local = b.sample("local_raw", b.dist.HalfCauchy(b.array(np.ones(15))).to_event(1))
        scale = w.draw("tau_raw", "HalfCauchy", 0.5) * local
        beta = b.deterministic("beta", scale / (1 + scale**2 / 9) ** 0.5 * b.normal("z_raw", 1.0, 15))
        b.observe(b.dist.Normal(x @ beta, w.draw("sigma", "HalfNormal", 2)), y)

    return model, (x, x[:, :3] @ [2.0, -1.0, 0.5] + random.standard_normal(80))


def _small_groups(w, b, random, simulate, family):
    group, x = np.arange(160) % 40, random.standard_normal(160)
    index = b.index(group)

    def model(x, y):
        effect = w.effects("effect", w.draw("mu", "Normal", 0, 2), w.draw("tau", "HalfNormal", 1), 40)
        b.observe(family(effect[index] + w.draw("slope", "Normal", 0, 2) * x), y)

    return model, (x, simulate(random.standard_normal(40)[group] - 0.5 + 0.5 * x))


def sparse_binary(w, b, random):
    return _small_groups(w, b, random, lambda eta: random.logistic(eta) > 0, lambda eta: b.dist.Bernoulli(logits=eta))


def rare_counts(w, b, random):
    return _small_groups(w, b, random, lambda eta: random.poisson(np.exp(eta)), lambda e: b.dist.Poisson(b.xp.exp(e)))


def outliers(w, b, random):
    def family(eta):
        return b.dist.StudentT(b.array(3.0), eta, w.draw("sigma", "HalfNormal", 2))

    return _small_groups(w, b, random, lambda eta: 0.3 * eta + random.standard_t(3, len(eta)), family)


BUILDERS = (
    zero_scale,
    three_groups,
    correlated_slopes,
    six_scales,
    small_horseshoe,
    sparse_binary,
    rare_counts,
    outliers,
)
MODELS = {build.__name__: build for build in BUILDERS}


def load(name, backend=None, centred=True):
    backend = backend or pyro_backend()
    model, args = MODELS[name](Writer(backend, centred), backend, np.random.default_rng(0))
    return model, tuple(backend.array(np.asarray(arg, float)) for arg in args)
