"""Models unlike the reference posteriors, each with simulated data. A builder returns the model."""

import pyro
import pyro.distributions as dist
import torch


def _random(seed, dtype):
    source = torch.Generator().manual_seed(seed)
    normal = lambda *shape: torch.randn(shape, generator=source, dtype=torch.float64).to(dtype)  # noqa: E731
    return source, normal, lambda value: torch.tensor(value, dtype=dtype)


def _coefficients(name, scale, count):
    return pyro.sample(name, dist.Normal(0 * scale, scale).expand([count]).to_event(1))


def poisson_raw(dtype):
    source, normal, t = _random(0, dtype)
    x = torch.stack([torch.ones(300, dtype=dtype), 45 + 12 * normal(300), 5e4 + 1.5e4 * normal(300)], 1)
    y = torch.poisson((x @ t([-1.0, 0.03, 2e-5])).exp(), source)

    def model():
        pyro.sample("y", dist.Poisson((x @ _coefficients("beta", t(10.0), 3)).exp()).to_event(1), obs=y)

    return model


def logistic_raw(dtype):
    _, normal, t = _random(1, dtype)
    x = torch.stack([torch.ones(500, dtype=dtype), 2000 + 10 * normal(500), 0.01 * normal(500), 300 * normal(500)], 1)
    y = (torch.special.ndtr(normal(500)) < (x @ t([-100.0, 0.05, 60.0, 0.003])).sigmoid()).to(dtype)

    def model():
        pyro.sample("y", dist.Bernoulli(logits=x @ _coefficients("beta", t(100.0), 4)).to_event(1), obs=y)

    return model


def negative_binomial_raw(dtype):
    source, normal, t = _random(2, dtype)
    x = torch.stack([torch.ones(400, dtype=dtype), 170 + 10 * normal(400), 70 + 15 * normal(400)], 1)
    y = torch.poisson((x @ t([0.5, 0.01, 0.02]) + 0.5 * normal(400)).exp(), source)

    def model():
        beta = _coefficients("beta", t(5.0), 3)
        shape = pyro.sample("shape", dist.Exponential(t(0.1)))
        pyro.sample("y", dist.NegativeBinomial(shape, logits=x @ beta - shape.log()).to_event(1), obs=y)

    return model


def gamma_raw(dtype):
    _, normal, t = _random(3, dtype)
    x = torch.stack([torch.ones(200, dtype=dtype), 1500 + 400 * normal(200)], 1)
    y = (x @ t([11.0, 8e-4]) + 0.3 * normal(200)).exp()

    def model():
        beta = _coefficients("beta", t(20.0), 2)
        shape = pyro.sample("shape", dist.Gamma(t(0.01), 0.01))
        pyro.sample("y", dist.Gamma(shape, shape / (x @ beta).exp()).to_event(1), obs=y)

    return model


def varying_intercepts(dtype):
    _, normal, t = _random(4, dtype)
    group, x = torch.arange(400) % 25, normal(400)
    y = 50 + 8 * normal(25)[group] + 2 * x + 5 * normal(400)

    def model():
        mu, slope = _coefficients("beta", t(100.0), 2)
        tau = pyro.sample("tau", dist.HalfCauchy(t(10.0)))
        sigma = pyro.sample("sigma", dist.HalfCauchy(t(10.0)))
        with pyro.plate("groups", 25):
            effect = pyro.sample("effect", dist.Normal(mu, tau))
        with pyro.plate("rows", 400):
            pyro.sample("y", dist.Normal(effect[group] + slope * x, sigma), obs=y)

    return model


def logistic_hierarchy(dtype):
    _, normal, t = _random(5, dtype)
    group = torch.arange(600) % 30
    y = (torch.special.ndtr(normal(600)) < (0.5 + normal(30)[group]).sigmoid()).to(dtype)

    def model():
        mu = pyro.sample("mu", dist.Normal(t(0.0), 5.0))
        tau = pyro.sample("tau", dist.HalfNormal(t(2.0)))
        logits = mu + tau * _coefficients("z", t(1.0), 30)[group]
        pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)

    return model


def robust_regression(dtype):
    _, normal, t = _random(6, dtype)
    x = 30 + 10 * normal(200)
    y = 400 - 7 * x + 3 * normal(200) / normal(200, 2).pow(2).mean(1).sqrt()

    def model():
        a, b = _coefficients("beta", t(1000.0), 2)
        sigma = pyro.sample("sigma", dist.HalfCauchy(t(5.0)))
        nu = pyro.sample("nu", dist.Gamma(t(2.0), 0.1))
        pyro.sample("y", dist.StudentT(nu, a + b * x, sigma).to_event(1), obs=y)

    return model


def median_regression(dtype):
    _, normal, t = _random(7, dtype)
    x = 10 + 3 * normal(300)
    y = 120 + 5 * x + 4 * normal(300)

    def model():
        a, b = _coefficients("beta", t(100.0), 2)
        pyro.sample("y", dist.Laplace(a + b * x, pyro.sample("scale", dist.HalfNormal(t(20.0)))).to_event(1), obs=y)

    return model


def _sparse_data(dtype):
    _, normal, t = _random(8, dtype)
    x = normal(80, 12)
    return x, x[:, :3] @ t([3.0, -2.0, 1.0]) + normal(80), t


def lasso(dtype):
    x, y, t = _sparse_data(dtype)

    def model():
        beta = pyro.sample("beta", dist.Laplace(t(0.0), 0.15).expand([12]).to_event(1))
        pyro.sample("y", dist.Normal(x @ beta, pyro.sample("sigma", dist.HalfNormal(t(3.0)))).to_event(1), obs=y)

    return model


def horseshoe(dtype):
    x, y, t = _sparse_data(dtype)

    def model():
        tau = pyro.sample("tau", dist.HalfCauchy(t(0.5)))
        local = pyro.sample("local", dist.HalfCauchy(t(1.0)).expand([12]).to_event(1))
        beta = pyro.deterministic("beta", tau * local * _coefficients("z", t(1.0), 12))
        pyro.sample("y", dist.Normal(x @ beta, pyro.sample("sigma", dist.HalfNormal(t(3.0)))).to_event(1), obs=y)

    return model


def growth_curve(dtype):
    _, normal, t = _random(9, dtype)
    age = torch.linspace(0, 30, 80, dtype=dtype)
    y = 200 / (1 + (-(age - 14) / 3).exp()) + 6 * normal(80)

    def model():
        top = pyro.sample("top", dist.LogNormal(t(5.0), 1.0))
        middle = pyro.sample("middle", dist.Normal(t(10.0), 10.0))
        width = pyro.sample("width", dist.LogNormal(t(1.0), 1.0))
        sigma = pyro.sample("sigma", dist.HalfCauchy(t(5.0)))
        pyro.sample("y", dist.Normal(top * ((age - middle) / width).sigmoid(), sigma).to_event(1), obs=y)

    return model


def saturation_curve(dtype):
    _, normal, t = _random(10, dtype)
    dose = torch.logspace(-2, 0.2, 60, dtype=dtype)
    y = 210 * dose / (0.07 + dose) + 10 * normal(60)

    def model():
        top, half, sigma = pyro.sample("theta", dist.HalfNormal(t([500.0, 5.0, 50.0])).to_event(1))
        pyro.sample("y", dist.Normal(top * dose / (half + dose), sigma).to_event(1), obs=y)

    return model


def tiny_scale(dtype):
    _, normal, t = _random(11, dtype)
    y = 3e-5 + 1e-6 * normal(100)

    def model():
        mu = pyro.sample("mu", dist.Normal(t(0.0), 1.0))
        pyro.sample(
            "y", dist.Normal(mu, pyro.sample("sigma", dist.HalfNormal(t(1.0)))).expand([100]).to_event(1), obs=y
        )

    return model


def weibull_survival(dtype):
    _, normal, t = _random(12, dtype)
    age = 60 + 10 * normal(300)
    days = (9 - 0.04 * age).exp() * (0.5 * normal(300, 2).pow(2).sum(1)) ** (1 / 1.5)

    def model():
        a, b = _coefficients("beta", t(10.0), 2)
        shape = pyro.sample("shape", dist.LogNormal(t(0.0), 1.0))
        pyro.sample("y", dist.Weibull((a + b * age).exp(), shape).to_event(1), obs=days)

    return model


MODELS = [
    poisson_raw, logistic_raw, negative_binomial_raw, gamma_raw, varying_intercepts, logistic_hierarchy,
    robust_regression, median_regression, lasso, horseshoe, growth_curve, saturation_curve, tiny_scale,
    weibull_survival,
]  # fmt: skip
