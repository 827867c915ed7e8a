"""Fourteen posteriordb posteriors, written once for both Pyro and NumPyro, and their reference draws."""

from __future__ import annotations

import json
import math
import zipfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .backend import Backend, pyro_backend


def regression(b, outcome, columns, sigma_scale=None):
    def model(x, y):
        beta = b.flat("beta", shape=(x.shape[1],))
        sigma = b.flat("sigma", "positive") if prior is None else b.sample("sigma", b.dist.HalfCauchy(prior))
        b.observe(b.dist.Normal(x @ beta, sigma), y)

    prior = sigma_scale and b.array(sigma_scale)
    return model, (np.column_stack([np.ones(len(outcome)), *columns]), outcome)


def earn_height(b, d):
    return regression(b, d["earn"], [d["height"]])


def logearn_interaction(b, d):
    return regression(b, np.log(d["earn"]), [d["height"], d["male"], d["height"] * d["male"]])


def kidscore_interaction(b, d):
    return regression(b, d["kid_score"], [d["mom_hs"], d["mom_iq"], d["mom_hs"] * d["mom_iq"]], 2.5)


def mesquite(b, d):
    names = ("diam1", "diam2", "canopy_height", "total_height", "density", "group")
    return regression(b, d["weight"], [d[name] for name in names])


def nes(b, d):
    ages = [d["age_discrete"] == age for age in (2, 3, 4)]
    return regression(b, d["partyid7"], [d["real_ideo"], d["race_adj"], *ages, d["educ1"], d["gender"], d["income"]])


def blr(b, d):
    def model(x, y):
        beta = b.normal("beta", 10.0, x.shape[1])
        b.observe(b.dist.Normal(x @ beta, b.sample("sigma", b.dist.HalfNormal(b.array(10.0)))), y)

    return model, (d["X"], d["y"])


def kilpisjarvi(b, d):
    def model(x, y):
        alpha = b.sample("alpha", b.dist.Normal(b.array(d["pmualpha"]), float(d["psalpha"])))
        beta = b.sample("beta", b.dist.Normal(b.array(d["pmubeta"]), float(d["psbeta"])))
        b.observe(b.dist.Normal(alpha + beta * x, b.flat("sigma", "positive")), y)

    return model, (d["x"], d["y"])


def ark(b, d):
    def model(lags, y):
        alpha = b.sample("alpha", b.dist.Normal(b.array(0.0), 10.0))
        beta = b.normal("beta", 10.0, lags.shape[1])
        b.observe(b.dist.Normal(alpha + lags @ beta, b.sample("sigma", b.dist.HalfCauchy(b.array(2.5)))), y)

    order, y = int(d["K"]), d["y"]
    return model, (np.column_stack([y[order - lag : -lag] for lag in range(1, order + 1)]), y[order:])


def diamonds(b, d):
    def model(x, y):
        slopes = b.normal("b", 1.0, x.shape[1])
        intercept = b.sample("Intercept", b.dist.StudentT(b.array(3.0), 8.0, 10.0))
        sigma = b.sample("sigma", b.dist.FoldedDistribution(b.dist.StudentT(b.array(3.0), 0.0, 10.0)))
        b.observe(b.dist.Normal(intercept + x @ slopes, sigma), y)

    x = d["X"][:, 1:]
    return model, (x - x.mean(0), d["Y"])


def arma11(b, d):
    def model(y):
        mu = b.sample("mu", b.dist.Normal(b.array(0.0), 10.0))
        phi = b.sample("phi", b.dist.Normal(b.array(0.0), 2.0))
        theta = b.sample("theta", b.dist.Normal(b.array(0.0), 2.0))
        sigma = b.sample("sigma", b.dist.HalfCauchy(b.array(2.5)))
        shocks = y - mu - phi * b.xp.concatenate([mu[None], y[:-1]])
        _, errors = b.scan(lambda last, shock: (shock - theta * last,) * 2, 0 * mu, shocks)
        b.observe(b.dist.Normal(y - errors, sigma), y)

    return model, (d["y"],)


def gauss_mix(b, d):
    def model(y):
        mu = b.flat("mu", "ordered_vector", (2,))
        b.sample("mu_prior", b.dist.Normal(mu, 2.0).to_event(1), obs=b.array([0.0, 0.0]))
        sigma = b.sample("sigma", b.dist.HalfNormal(b.array([2.0, 2.0])).to_event(1))
        theta = b.sample("theta", b.dist.Beta(b.array(5.0), 5.0))
        weights = b.dist.Categorical(b.xp.stack([theta, 1 - theta]))
        b.observe(b.dist.MixtureSameFamily(weights, b.dist.Normal(mu, sigma)).expand(y.shape), y)

    return model, (d["y"],)


def _kernel(b, x):
    rho = b.sample("rho", b.dist.Gamma(b.array(25.0), 4.0))
    alpha = b.sample("alpha", b.dist.HalfNormal(b.array(2.0)))
    return alpha**2 * b.xp.exp(-0.5 * ((x[:, None] - x) / rho) ** 2), b.array(np.eye(len(x)))


def gp_regr(b, d):
    def model(x, y):
        kernel, identity = _kernel(b, x)
        sigma = b.sample("sigma", b.dist.HalfNormal(b.array(1.0)))
        b.sample("y", b.dist.MultivariateNormal(0 * y, kernel + sigma * identity), obs=y)

    return model, (d["x"], d["y"])


def eight_schools(b, d):
    def model(y, sigma):
        mu = b.sample("mu", b.dist.Normal(b.array(0.0), 5.0))
        tau = b.sample("tau", b.dist.HalfCauchy(b.array(5.0)))
        b.observe(b.dist.Normal(b.deterministic("theta", mu + tau * b.normal("z", 1.0, len(y))), sigma), y)

    return model, (d["y"], d["sigma"])


def gp_pois_regr(b, d):
    def model(x, k):
        kernel, identity = _kernel(b, x)
        f = b.deterministic("f", b.xp.linalg.cholesky(kernel + 1e-10 * identity) @ b.normal("z", 1.0, len(x)))
        b.observe(b.dist.Poisson(b.xp.exp(f)), k)

    return model, (d["x"], d["k"])


NEAR_GAUSSIAN = {
    "earnings-earn_height": earn_height,
    "earnings-logearn_interaction": logearn_interaction,
    "kidiq-kidscore_interaction": kidscore_interaction,
    "mesquite-mesquite": mesquite,
    "nes2000-nes": nes,
    "sblrc-blr": blr,
    "kilpisjarvi_mod-kilpisjarvi": kilpisjarvi,
    "arK-arK": ark,
    "diamonds-diamonds": diamonds,
    "arma-arma11": arma11,
    "low_dim_gauss_mix-low_dim_gauss_mix": gauss_mix,
    "gp_pois_regr-gp_regr": gp_regr,
}
EIGHT_SCHOOLS = "eight_schools-eight_schools_noncentered"
GP_POISSON = "gp_pois_regr-gp_pois_regr"
POSTERIORS = {**NEAR_GAUSSIAN, EIGHT_SCHOOLS: eight_schools, GP_POISSON: gp_pois_regr}


def _read(folder: str | Path | None, relative: str) -> Any:
    path = Path(folder or ".", "posterior_database", relative)
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing. Pass the root of a posteriordb clone.")
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def read_data(folder: str | Path, name: str) -> dict[str, np.ndarray]:
    return {key: np.asarray(value, float) for key, value in _read(folder, f"data/data/{name}.json.zip").items()}


def load(folder: str | Path, name: str, backend: Backend | None = None) -> tuple[Callable, tuple]:
    """The model and its arguments."""
    backend = backend or pyro_backend()
    model, args = POSTERIORS[name](backend, read_data(folder, name.split("-")[0]))
    return model, tuple(backend.array(arg) for arg in args)


class Reference:
    """The mean and sd of each parameter under the reference draws."""

    def __init__(self, moments: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
        self.moments = moments

    @classmethod
    def of_moments(cls, sites: dict[str, dict[str, Any]]) -> Reference:
        return cls({site: (np.ravel(found["mean"]), np.ravel(found["std"])) for site, found in sites.items()})

    @classmethod
    def of_draws(cls, folder: str | Path, name: str) -> Reference:
        chains = _read(folder, f"reference_posteriors/draws/draws/{name}.json.zip")
        columns = defaultdict(list)
        for label in chains[0]:
            columns[label.split("[")[0]].append(np.concatenate([chain[label] for chain in chains]))
        return cls({site: (np.mean(draws, 1), np.std(draws, 1)) for site, draws in columns.items()})

    def errors(self, samples: dict[str, Any]) -> tuple[float, float]:
        """The largest error of a mean, in reference sds, and the largest |ln(sd / reference sd)|."""
        errors = []
        for site, (mean, sd) in self.moments.items():
            draws = np.asarray(samples[site], float).reshape(-1, len(mean))
            with np.errstate(all="ignore"):
                both = np.abs([(draws.mean(0) - mean) / sd, np.log(draws.std(0) / sd)])
            errors.append(both[:, sd > 1e-9])  # Some elements of a Cholesky factor are constant.
        worst = np.nan_to_num(np.concatenate(errors, 1), nan=math.inf).max(1)
        return float(worst[0]), float(worst[1])
