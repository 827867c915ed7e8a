"""Predictions, forecasts and interventions, against closed forms and Pyro's own tools."""

import itertools
import random
import warnings

import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import ForecastingModel
from pyro.infer import Predictive
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroSample

import torch_ngd

from ..helpers import close, fit_model, linear_data, linear_model, linear_posterior

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS, COUNT = 5, 3000


def alike(ours, theirs):
    """Two sets of draws have the same means and sds, give or take five standard errors."""
    ours, theirs = ours.double(), theirs.double().reshape(ours.shape)
    error = (0.5 * (ours.var(0) + theirs.var(0))).sqrt() * (2 / len(ours)) ** 0.5 + 1e-9
    close((ours.mean(0) - theirs.mean(0)) / error, 0, 5)
    if len(ours.unique()) > 2:  # The mean of a binary site says all.
        close((ours.std(0) - theirs.std(0)) / error, 0, 8)


class Chain:
    """Sites in a row, each a regression on the one before, that are given their data in random ways."""

    def __init__(self, seed):
        source = random.Random(seed)
        self.kinds = [source.choice(["obs", "mask", "obs_mask", "condition"]) for _ in range(source.randint(2, 4))]
        self.mixes = source.random() < 0.5
        if self.mixes:
            self.kinds = [kind.replace("obs_mask", "mask") for kind in self.kinds]
        self.data = {f"y{n}": torch.randn(ROWS) for n in range(len(self.kinds))}
        self.masks = [torch.arange(ROWS) != source.randrange(ROWS) for _ in self.kinds]
        self.given = source.randint(0, len(self.kinds))

    def mean(self, n, weights, last, cluster):
        return weights[..., n, None] * last + 1.5 * cluster * (-1) ** n

    def model(self, given):
        conditioned = {f"y{n}": self.data[f"y{n}"] for n in range(given) if self.kinds[n] == "condition"}
        weights = pyro.sample("weights", dist.Normal(0.5, 0.3).expand([len(self.kinds)]).to_event(1))
        with pyro.plate("rows", ROWS), poutine.condition(data=conditioned):
            last, cluster = torch.ones(ROWS), 0
            if self.mixes:
                cluster = pyro.sample("cluster", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
            for n, kind in enumerate(self.kinds):
                fn = dist.Normal(self.mean(n, weights, last, cluster), 0.7)
                value = self.data[f"y{n}"] if n < given and kind != "condition" else None
                if kind == "obs_mask" and n < given:
                    last = pyro.sample(f"y{n}", fn, obs=value, obs_mask=self.masks[n])
                    continue
                with poutine.mask(mask=self.masks[n] if kind == "mask" else True):
                    last = pyro.sample(f"y{n}", fn, obs=value)

    def by_hand(self, latents):
        """The same predictions, written out."""
        weights, found = latents["weights"], {}
        cluster = torch.zeros(COUNT, ROWS)
        if self.mixes:
            logits, last = torch.full((COUNT, ROWS), 0.3).logit(), torch.ones(ROWS)
            for n in range(self.given):
                one, zero = (dist.Normal(self.mean(n, weights, last, z), 0.7) for z in (1, 0))
                last = self.data[f"y{n}"]
                logits += (one.log_prob(last) - zero.log_prob(last)) * (self.masks[n] | (self.kinds[n] != "mask"))
            cluster = found["cluster"] = torch.bernoulli(logits.sigmoid())
        last = torch.ones(ROWS)
        for n, kind in enumerate(self.kinds):
            found[f"y{n}"] = self.mean(n, weights, last, cluster) + 0.7 * torch.randn(COUNT, ROWS)
            last = self.data[f"y{n}"] if n < self.given else found[f"y{n}"]
            if kind == "obs_mask" and n < self.given:
                last = last.where(self.masks[n], latents[f"y{n}_unobserved"])
                found[f"y{n}"] = found[f"y{n}"].where(self.masks[n], last)
        return found


@pytest.mark.parametrize("seed", range(24))
def test_random_chains_of_sites_predict_as_by_hand_and_as_pyro_does(seed):
    torch.manual_seed(seed)
    chain = Chain(seed)
    result = fit_model(chain.model, (len(chain.kinds),))
    latents = result.sample(COUNT, deterministic=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The latent sites .'y._unobserved")  # Their rows are given less than before.
        ours, expected = result.predict((chain.given,), count=COUNT, seed=seed), chain.by_hand(latents)
    for name, values in expected.items():
        alike(ours[name], values)
    last = f"y{len(chain.kinds) - 1}"
    alike(ours["y0"] * ours[last], expected["y0"] * expected[last])
    if not chain.mixes and chain.given < len(chain.kinds):
        few = {name: values[:400] for name, values in latents.items()}
        alike(ours[last][:400], Predictive(chain.model, few)(chain.given)[last])


def hidden_markov(y, ahead=0):
    gap = pyro.sample("gap", dist.Normal(1.5, 0.2))
    state, moves = 0, torch.tensor([[0.8, 0.2], [0.3, 0.7]])
    for t in pyro.markov(range(len(y) + ahead)):
        state = pyro.sample(f"s{t}", dist.Categorical(moves[state]), infer={"enumerate": "parallel"})
        pyro.sample(f"y{t}", dist.Normal(gap * state, 1.0), obs=y[t] if t < len(y) else None)


def markov_paths(y, gaps):
    """All paths of states, and by draw their log priors and each observation's log density."""
    paths = torch.tensor(list(itertools.product((0, 1), repeat=len(y))))
    before = torch.cat([0 * paths[:, :1], paths[:, :-1]], 1)
    prior = torch.tensor([[0.8, 0.2], [0.3, 0.7]]).log()[before, paths].sum(1)
    values = torch.tensor([torch.nan if each is None else each for each in y])
    return paths, prior, (-0.5 * (values - gaps[:, None, None] * paths) ** 2 - 0.9189385332).nan_to_num()


@pytest.mark.skipif(torch.__version__ < "2.5", reason="vmap cannot index by a scalar there, and the loop takes minutes")
def test_hidden_states_come_from_their_joint_posterior_also_across_a_gap_and_ahead():
    y = [torch.tensor(each) for each in (0.2, 1.9, 1.1, -0.3)]
    result = fit_model(hidden_markov, (y,))
    for data, draws in (
        (y, result.sample(20_000, sites=[f"s{t}" for t in range(4)], seed=0)),
        ([y[0], None, *y[2:], None], result.predict(([y[0], None, *y[2:]], 1), count=20_000, seed=0)),
    ):
        paths, prior, terms = markov_paths(data, result.sample(500, seed=1)["gap"])
        numbers = sum(draws[f"s{t}"] * 2 ** (len(data) - 1 - t) for t in range(len(data)))
        close(numbers.bincount(minlength=len(paths)) / 20_000, (prior + terms.sum(2)).softmax(1).mean(0), 0.012)


def test_what_follows_an_enumerated_site_can_be_sampled_and_the_site_redrawn():
    y = torch.tensor([-4.0, 4.0, 4.0])

    def model():
        centres = pyro.sample("centres", dist.Normal(torch.tensor([-4.0, 4.0]), 0.1).to_event(1))
        with pyro.plate("rows", 3):
            cluster = pyro.sample("cluster", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(pyro.deterministic("centre", centres[cluster]), 1.0), obs=y)

    result = fit_model(model)
    draws = result.sample(sites=["centre", "cluster", "centres"], seed=0)
    assert torch.equal(draws["centre"], draws["centres"].gather(1, draws["cluster"]))
    close(draws["centre"].mean(0), y, 0.05)
    close(result.predict(redraw="cluster", seed=0)["cluster"].double().mean(0), 0.5, 0.06)


def test_data_that_depend_on_an_ungiven_site_after_an_enumerated_one_are_flagged():
    def model(x, y):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        cluster = pyro.sample("cluster", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        x = pyro.sample("x", dist.Normal(cluster, 1.0), obs=x)
        pyro.sample("y", dist.Normal(slope * x + cluster, 1.0), obs=y)

    with pytest.warns(UserWarning, match="only approximate"):
        fit_model(model, (torch.tensor(1.0), torch.tensor(1.0))).predict((None, torch.tensor(1.0)))


def groups(group, count, y=None):
    with pyro.plate("groups", count):
        effect = pyro.sample("effect", dist.Normal(1.0, 2.0))
    with pyro.plate("rows", len(group)):
        pyro.sample("y", dist.Normal(effect[group], 1.0), obs=y)


def test_a_grown_plate_keeps_its_fitted_elements_and_redraw_keeps_none():
    result = fit_model(groups, (torch.tensor([0, 0, 0, 1]), 2, torch.tensor([5.0, 5, 5, -3])))
    drawn = result.predict((torch.arange(4), 4), count=8000, seed=0)
    assert torch.equal(drawn["effect"][:, :2], result.sample(8000, seed=0)["effect"])
    close(drawn["y"].mean(0), [15.25 / 3.25, -2.75 / 1.25, 1, 1], 0.08)
    close(drawn["y"].var(0), [1 + 1 / 3.25, 1 + 1 / 1.25, 5, 5], 0.25)
    close(result.predict((torch.arange(1), 1), count=8000, seed=0, redraw=["effect"])["y"].var(), 5, 0.25)
    with pytest.raises(ValueError, match=r"redraw=\['effect'\]"):
        result.predict((torch.arange(1), 1))
    with pytest.raises(ValueError, match=r"redraw holds \['efect'\]"):
        result.predict((torch.arange(2), 2), redraw=["efect"])


def test_only_a_plate_may_grow():
    x, y = linear_data()
    with pytest.raises(ValueError, match=r"along a pyro\.plate"):
        fit_model(linear_model, (x, y)).predict((torch.zeros(2, 4),))


def test_a_walk_is_forecast_and_nan_counts_as_not_given():
    def model(y):
        drift, last = pyro.sample("drift", dist.Normal(0.0, 1e-3)), 0.0
        for t, value in enumerate(y):
            last = pyro.sample(f"y{t}", dist.Normal(last + drift, 1.0), obs=value)

    drawn = fit_model(model, (torch.tensor([1.0, 3.0]),)).predict(
        (torch.tensor([1.0, 3.0, torch.nan, torch.nan]),), count=8000, seed=0
    )
    close(torch.stack([each.mean() for each in drawn.values()]), [0, 1, 3, 3], 0.06)
    close(torch.stack([each.var() for each in drawn.values()]), [1, 1, 1, 2], 0.1)


@pytest.mark.parametrize("plated", [True, False])
def test_latents_of_the_rows_are_named_when_the_inputs_are_new(plated, tmp_path):
    def model(x, y=None):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(x)) if plated else warnings.catch_warnings():
            noise = pyro.sample("noise", dist.Normal(0 * x, 1.0).to_event(not plated))
            pyro.sample("y", dist.Normal(slope * x + noise, 0.1).to_event(not plated), obs=y)

    x, y = torch.randn(2, 5)
    result = fit_model(model, (x, y))
    close(result.predict((x,), seed=0)["y"].mean(0), y, 0.05)
    with pytest.warns(UserWarning, match=r"kept the values.*redraw=\['noise'\]"):
        result.predict((x + 1,))
    close(result.predict((0 * x,), redraw=["noise"], seed=0)["y"].std(0), 1, 0.08)
    if plated:
        result.predict((torch.cat([x, x]),))
        result.save(tmp_path / "fit.pt")
        with pytest.warns(UserWarning, match="kept the values"):
            torch_ngd.load(tmp_path / "fit.pt").attach(model, (x + 1,)).predict((x + 1,))


def test_imputed_values_are_kept_for_the_same_rows_and_redrawn_for_others():
    known = torch.arange(30) > 0

    def model(x, y=None):
        slope = pyro.sample("slope", dist.Normal(3.0, 0.01))
        with pyro.plate("rows", len(x)):
            x = pyro.sample("x", dist.Normal(0.0, 1.0), obs=x, obs_mask=known)
            pyro.sample("y", dist.Normal(slope * x, 0.1), obs=y)

    x = torch.randn(30)
    result = fit_model(model, (x.where(known, torch.nan), 3 * x))
    close(result.predict((x.where(known, torch.nan),), seed=0)["y"].mean(0), 3 * x, 0.05)
    with pytest.warns(UserWarning, match="drawn afresh"):
        drawn = result.predict((x + 1,), seed=0)["y"]
    close(drawn[:, 1:].mean(0), 3 * x[1:] + 3, 0.05)
    close(drawn[:, 0].std(), 3, 0.2)


def test_data_are_not_passed_off_as_draws_of_a_reparameterised_outcome():
    x, y = linear_data()
    result = fit_model(poutine.reparam(linear_model, {"y": LocScaleReparam(0.0)}), (x, y))
    with pytest.warns(UserWarning, match="reparam holds them"):
        assert "y" not in result.predict((x, y))
    close(result.predict((x,), seed=0)["y"].std(0), 0.52, 0.06)


def test_a_conditioned_outcome_does_not_hold_other_rows():
    x, y = linear_data()
    result = fit_model(poutine.condition(linear_model, {"y": y}), (x,))
    for rows in (1, 3):
        with pytest.warns(UserWarning, match="given nothing"):
            close(result.predict((x[:rows],), seed=0)["y"].mean(0), x[:rows] @ linear_posterior(x, y).loc, 0.06)


@pytest.mark.parametrize("family", [lambda u: dist.Poisson(u), lambda u: dist.Categorical(torch.stack([u, u], -1))])
def test_masked_rows_with_invalid_inputs_are_marked_and_the_others_drawn(family):
    x, known = torch.tensor([1.0, torch.nan, -999.0, 2.0]), torch.tensor([True, False, False, False])

    def model():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 0.1))
        with pyro.plate("rows", 4), poutine.mask(mask=known):
            pyro.sample("y", family(rate * x), obs=torch.ones(4))

    drawn = fit_model(model).predict(seed=0)["y"]
    assert (drawn[:, [0, 3]] >= 0).all() and not (drawn[:, 1] >= 0).any()


def test_another_callable_sees_the_same_latents_and_its_return_value_is_kept():
    x, y = linear_data()
    result = fit_model(linear_model, (x, y))

    def contrast(first, second):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        return {"gap": (first - second) @ beta, "more": (beta.sum(), 2.0)}

    found, beta = result.predict((x[0], x[1]), seed=0, model=contrast)["_RETURN"], result.sample(seed=0)["beta"]
    close(found["gap"], beta @ (x[0] - x[1]), 1e-12)
    close(torch.stack(found["more"], 1), torch.stack([beta.sum(1), 2 + 0 * beta[:, 0]], 1), 1e-12)
    with pytest.raises(ValueError, match="none of the fitted sites"):
        result.predict(model=lambda: pyro.sample("Beta", dist.Normal(0.0, 1.0)))


def test_a_gaussian_process_predicts_through_its_own_module():
    x, new = torch.linspace(0, 3, 15), torch.tensor([0.4, 3.5])
    y, kernel = x.sin() + 0.1 * torch.randn(15), gp.kernels.RBF(1)
    kernel.variance, kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 0.5)), PyroSample(dist.LogNormal(0.0, 0.5))
    process = gp.models.GPRegression(x, y, kernel, jitter=0.0)
    process.noise = PyroSample(dist.LogNormal(-4.0, 0.5))
    result = fit_model(process.model)
    means, _ = result.predict((new,), count=5, seed=0, model=process)["_RETURN"]
    for mean, variance, length, noise in zip(
        means, *map(result.sample(5, seed=0).get, ("kernel.variance", "kernel.lengthscale", "noise")), strict=True
    ):
        joint = variance * (-0.5 * ((torch.cat([x, new])[:, None] - x) / length) ** 2).exp()
        close(mean, joint[15:] @ torch.linalg.solve(joint[:15] + noise * torch.eye(15), y), 1e-5)


class Level(ForecastingModel):
    def model(self, zero_data, covariates):
        with self.time_plate:
            steps = pyro.sample("steps", dist.Normal(0.0, 0.3).expand([1]).to_event(1))
        self.predict(dist.Normal(0.0, 0.2), steps.cumsum(-2))


class Decay(ForecastingModel):
    def model(self, zero_data, covariates):
        level = pyro.sample("level", dist.Normal(0.0, 1e-3).expand([1]).to_event(1))
        start, step, exact = (dist.Normal(torch.zeros(1), sd).to_event(1) for sd in (1.0, 0.3, 1e-3))
        noise = dist.GaussianHMM(start, 0.8 * torch.eye(1), step, torch.eye(1), exact, duration=len(zero_data))
        self.predict(noise, level + zero_data)


def test_forecasting_models_forecast():
    data, model = (0.3 * torch.randn(20, 1)).cumsum(0), Level()
    result = fit_model(model, (data, torch.empty(20, 0)))
    last = result.sample(8000)["steps"].sum((1, 2))
    ahead = result.predict((data, torch.empty(24, 0)), count=8000, seed=0, model=model)["_RETURN"][..., 0]
    close(ahead.mean(0), last.mean(), 0.04)
    close(ahead.var(0), last.var() + 0.04 + 0.09 * torch.arange(1, 5), 0.03)
    model = Decay()
    ahead = fit_model(model, (data, torch.empty(20, 0))).predict((data, torch.empty(23, 0)), seed=0, model=model)
    close(ahead["_RETURN"].mean(0), data[-1] * 0.8 ** torch.arange(1, 4)[:, None], 0.05)


def trial(dose=None, y=None):
    effect = pyro.sample("effect", dist.Normal(0.0, 5.0))
    with pyro.plate("rows", 50):
        dose = pyro.sample("dose", dist.Normal(0.0, 1.0), obs=dose)
        pyro.sample("y", dist.Normal(pyro.deterministic("mean", effect * dose), 0.1), obs=y)


@pytest.mark.parametrize("handler", [poutine.do, poutine.condition])
@pytest.mark.parametrize("site", ["dose", "effect"])
def test_handlers_around_predict_act_as_around_pyros_predictive(handler, site):
    dose = torch.randn(50)
    result, data = fit_model(trial, (dose, 2 * dose)), {site: torch.full((50,), 3.0) if site == "dose" else dose[0]}
    latents = result.sample(400, deterministic=False)
    with handler(data=data):
        ours, theirs = result.predict((dose,), count=400, seed=0), Predictive(trial, latents)(dose)
    assert set(ours) == {"dose", "mean", "y"}
    alike(ours["y"], theirs["y"])
    alike(result.predict((dose,), count=400, seed=0, model=handler(trial, data=data))["y"], theirs["y"])
