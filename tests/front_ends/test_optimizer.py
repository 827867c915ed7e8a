"""`NGD` in training loops."""

import copy
import io
import math

import pytest
import torch
from torch import nn

from torch_ngd import NGD, CheckpointError, ConvergenceWarning, NonFiniteError, PerformanceWarning

from ..helpers import close, errors, fit, kl, linear_data, linear_loss, linear_posterior


@pytest.fixture
def problem():
    x, y = linear_data()
    return nn.Linear(3, 1), x, y, linear_posterior(torch.cat([x, torch.ones(len(x), 1)], 1), y)


def loss_of(net, x, y):
    return lambda: linear_loss(net(x)[:, 0], y, net.parameters())


def train(optimizer, closure, steps=15):
    for _ in range(steps):
        optimizer.step(closure)
    return optimizer.posterior()


def posterior_kl(found, exact):
    return kl(found.loc, found.covariance_matrix, exact)


@pytest.mark.parametrize("curvature", ["gradient", "hessian", "value"])
def test_linear_regression_is_exact_within_15_steps(problem, curvature):
    net, x, y, exact = problem
    optimizer = NGD(net.parameters(), curvature=curvature)
    assert posterior_kl(train(optimizer, loss_of(net, x, y)), exact) < 1e-6
    assert optimizer.converged
    close(net.bias, exact.loc[-1], 1e-6)


def test_a_closure_in_the_style_of_lbfgs_is_vectorised(problem):
    net, x, y, exact = problem
    optimizer, calls = NGD(net.parameters()), []

    def closure():
        calls.append(None)
        optimizer.zero_grad()
        loss = loss_of(net, x, y)()
        loss.backward()
        return loss

    before = loss_of(net, x, y)()
    assert optimizer.step(closure) == before
    assert posterior_kl(train(optimizer, closure), exact) < 1e-6
    assert len(calls) < 100


def test_a_closure_may_accumulate_gradients_and_return_a_float(problem):
    net, x, y, exact = problem

    def closure():
        net.zero_grad()
        parts = (linear_loss(net(x[:9])[:, 0], y[:9], []), linear_loss(net(x[9:])[:, 0], y[9:], net.parameters()))
        for part in parts:
            part.backward()
        return sum(part.item() for part in parts)

    with pytest.warns(PerformanceWarning) as caught:
        assert posterior_kl(train(NGD(net.parameters()), closure), exact) < 1e-6
    assert len(caught) == 1


class Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight):
        ctx.save_for_backward(x)
        return x @ weight[0]

    @staticmethod
    def backward(ctx, gradient):
        return None, (gradient @ ctx.saved_tensors[0])[None]


@pytest.mark.parametrize("kind", ["view", "function"])
def test_uses_that_substitution_misses_still_give_the_right_posterior(problem, kind):
    net, x, y, exact = problem
    view = net.weight[0]
    predict = (lambda: x @ view) if kind == "view" else (lambda: Product.apply(x, net.weight))
    with pytest.warns(PerformanceWarning):
        found = train(NGD(net.parameters()), lambda: linear_loss(predict() + net.bias, y, net.parameters()))
    assert posterior_kl(found, exact) < 1e-6


def test_sampled_params_follow_the_posterior_and_are_put_back(problem):
    net, x, y, exact = problem
    optimizer, draws = NGD(net.parameters()), []
    mean = train(optimizer, loss_of(net, x, y)).loc
    for _ in range(1500):
        with optimizer.sampled_params():
            draws.append(nn.utils.parameters_to_vector(net.parameters()).detach())
    draws = torch.stack(draws)
    assert kl(draws.mean(0), draws.T.cov(), exact) < 0.02
    with pytest.raises(ZeroDivisionError), optimizer.sampled_params():
        raise ZeroDivisionError
    assert torch.equal(nn.utils.parameters_to_vector(net.parameters()), mean)


def test_frozen_parameters_stay_out_and_can_be_thawed(problem):
    net, x, y, exact = problem
    net.bias.requires_grad_(False)
    bias, optimizer = net.bias.clone(), NGD(net.parameters())
    assert posterior_kl(train(optimizer, loss_of(net, x, y)), linear_posterior(x, y - bias)) < 1e-6
    assert torch.equal(net.bias, bias)
    net.bias.requires_grad_(True)
    assert posterior_kl(train(optimizer, loss_of(net, x, y)), exact) < 1e-6


@pytest.mark.parametrize("curvature", ["gradient", "hessian", "value"])
@pytest.mark.parametrize("bias_lr", [1.0, 0.5])
def test_each_group_is_a_block_of_the_mean_field_optimum(problem, curvature, bias_lr):
    net, x, y, exact = problem
    optimizer = NGD([net.weight], curvature=curvature)
    optimizer.add_param_group({"params": [net.bias], "lr": bias_lr})
    found, precision = train(optimizer, loss_of(net, x, y), 30), exact.precision_matrix
    close(found.loc, exact.loc, 1e-4)
    close(found.precision_matrix, torch.block_diag(precision[:3, :3], precision[3:, 3:]), 0.05)


def test_a_scheduler_sets_the_step():
    x = torch.zeros(1, requires_grad=True)
    optimizer = NGD([x], line_search=False, init_scale=1.0)
    scheduler, precision = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 / (step + 2)), 1.0
    for step in range(3):
        optimizer.step(lambda: 5 * x @ x)
        scheduler.step()
        precision += (10 - precision) / (step + 2)
        close(optimizer.posterior().precision_matrix, precision, 1e-10)


def test_a_warm_up_from_zero_takes_small_steps_and_still_converges(problem):
    net, x, y, exact = problem
    optimizer = NGD(net.parameters())
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0 if step < 2 else 1e-6 if step < 50 else 1)
    start = optimizer.posterior().loc
    for _ in range(50):
        optimizer.step(loss_of(net, x, y))
        scheduler.step()
    close(optimizer.posterior().loc, start, 0.01)
    assert posterior_kl(train(optimizer, loss_of(net, x, y)), exact) < 1e-6


def test_the_last_layer_trains_beside_adam():
    x = torch.linspace(-2, 2, 60)[:, None]
    y = (2 * x[:, 0]).sin()
    body, head = nn.Sequential(nn.Linear(1, 6), nn.Tanh()), nn.Linear(6, 1)
    ngd, adam = NGD(head.parameters()), torch.optim.Adam(body.parameters(), 0.05)

    def closure():
        adam.zero_grad()
        loss = linear_loss(head(body(x))[:, 0], y, head.parameters())
        loss.backward()
        return loss

    first = ngd.step(closure)
    for _ in range(100):
        adam.step()
        ngd.step(closure)
    features = torch.cat([body(x).detach(), torch.ones(60, 1)], 1)
    assert posterior_kl(train(ngd, closure, 3), linear_posterior(features, y)) < 1e-6
    assert closure() < 0.05 * first


def test_batch_norm_statistics_advance_once_a_step_at_the_mean():
    x, y = linear_data()
    net = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), nn.Linear(2, 1))
    optimizer, twin = NGD(net.parameters()), copy.deepcopy(net)
    for _ in range(3):
        for theirs, ours in zip(twin.parameters(), net.parameters(), strict=True):
            theirs.data.copy_(ours)
        twin(x)
        optimizer.step(loss_of(net, x, y))
    with pytest.raises(NonFiniteError):
        optimizer.step(loss_of(net, x * math.nan, y))
    assert all(torch.equal(ours, theirs) for ours, theirs in zip(net.buffers(), twin.buffers(), strict=True))
    assert net[1].track_running_stats


def test_dropout_is_refused_unless_it_is_averaged_over():
    x, y = linear_data()
    net = nn.Sequential(nn.Dropout(0.1), nn.Linear(3, 1, bias=False))
    with pytest.raises(ValueError, match="dropout"):
        NGD(net.parameters()).step(loss_of(net, x, y))
    found = train(NGD(net.parameters(), stochastic=True), loss_of(net, x, y), 400)
    precision = 4 * (x.T @ x + torch.diag(x.square().sum(0)) / 9) + torch.eye(3) / 4
    exact = torch.linalg.solve(precision, 4 * x.T @ y), precision.inverse().diagonal().sqrt()
    mean_error, spread_error = errors(found.loc, found.stddev, *exact)
    assert mean_error < 0.5 and spread_error < 0.05


@pytest.mark.parametrize(("shuffled", "steps"), [(True, 500), (False, 1500)])
def test_minibatches_of_one_percent_reach_the_full_batch_fit(shuffled, steps):
    rows, scales = 50_000, torch.logspace(-1, 1, 10)
    x = torch.randn(rows, 10) * scales
    signs = 2 * torch.bernoulli((x @ (0.5 * torch.randn(10) / scales)).sigmoid()) - 1

    def potential(beta, batch=slice(None)):
        return rows * nn.functional.softplus(-signs[batch] * (x[batch] @ beta)).mean() + beta @ beta / 200

    full, beta = fit(potential, torch.zeros(10)), torch.zeros(10, requires_grad=True)
    optimizer = NGD([beta], stochastic=True)
    order = [torch.randperm(rows) if shuffled else torch.randint(rows, (rows,)) for _ in range(steps // 100)]
    for batch in torch.cat(order).split(500):
        optimizer.step(lambda batch=batch: potential(beta, batch))
    found = optimizer.posterior()
    mean_error, spread_error = errors(found.loc, found.stddev, full.loc, full.covariance.diagonal().sqrt())
    assert mean_error < 1 and spread_error < 0.05


def test_small_uneven_batches_converge_from_afar():
    x, y = linear_data(600, 8)
    y, beta = y + x @ torch.full((8,), 300.0), torch.zeros(8, requires_grad=True)
    optimizer, exact = NGD([beta], stochastic=True), linear_posterior(x, y)
    for _ in range(8):
        for batch in torch.randperm(600).split([3, 5, 7] * 40):
            optimizer.step(lambda batch=batch: linear_loss(x[batch] @ beta, y[batch], [beta], 600 / len(batch)))
    found = optimizer.posterior()
    mean_error, spread_error = errors(found.loc, found.stddev, exact.loc, exact.stddev)
    assert mean_error < 1 and spread_error < 0.1


def test_changing_data_warns_and_is_followed(problem):
    net, x, y, exact = problem
    optimizer = NGD(net.parameters())
    train(optimizer, loss_of(net, x[:10], y[:10]))
    with pytest.warns(ConvergenceWarning, match="stochastic=True"):
        assert posterior_kl(train(optimizer, loss_of(net, x, y)), exact) < 1e-6


def test_a_closure_that_fetches_its_own_batch_is_refused(problem):
    net, x, y, _ = problem
    batches = iter(range(40))

    def closure():
        row = next(batches)
        return linear_loss(net(x[row]), y[row], net.parameters(), 40)

    with pytest.raises(ValueError, match="outside the closure"):
        NGD(net.parameters(), stochastic=True).step(closure)


def network_run(stochastic, steps, net=None, optimizer=None, first=0):
    torch.manual_seed(1)
    x, y = linear_data()
    net = net or nn.Sequential(nn.Linear(3, 2), nn.Tanh(), nn.Linear(2, 1)).float()
    optimizer = optimizer or NGD([{"params": layer.parameters()} for layer in net[::2]], stochastic=stochastic)
    for step in range(first, steps):
        rows = slice(step % 4, None, 4) if stochastic else slice(None)
        optimizer.step(loss_of(net, x[rows].float(), y[rows].float()))
    return net, optimizer


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("pause", [1, 7, 20])
def test_a_checkpoint_resumes_to_exactly_the_unbroken_result(stochastic, pause):
    unbroken, file = network_run(stochastic, 30)[1].posterior(), io.BytesIO()
    torch.save([part.state_dict() for part in network_run(stochastic, pause)], file)
    file.seek(0)
    fresh = network_run(stochastic, 0)
    for part, state in zip(fresh, torch.load(file, weights_only=True), strict=True):
        part.load_state_dict(state)
    resumed = network_run(stochastic, 30, *copy.deepcopy(fresh), first=pause)[1].posterior()
    assert torch.equal(resumed.loc, unbroken.loc) and torch.equal(resumed.scale_tril, unbroken.scale_tril)


def test_saving_and_loading_at_every_step_changes_nothing():
    def run(reload):
        x = torch.ones(6, requires_grad=True)
        optimizer = NGD([x])
        for _ in range(40):
            optimizer.step(lambda: (x[0] ** 2 / 18 + (x[1:] ** 2 / x[0].exp() + x[0] + (x[1:] - 1) ** 2) / 2).sum())
            if reload:
                state, optimizer = optimizer.state_dict(), NGD([x])
                optimizer.load_state_dict(state)
        return optimizer.posterior().scale_tril

    assert torch.equal(run(True), run(False))


@pytest.mark.parametrize("damage", ["shapes", "adam", "version", "entry"])
def test_a_mismatched_checkpoint_changes_nothing(problem, damage):
    net, x, y, _ = problem
    optimizer = NGD(net.parameters())
    before = train(optimizer, loss_of(net, x, y), 2)
    other = {"shapes": NGD(nn.Linear(1, 2).parameters()), "adam": torch.optim.Adam(net.parameters())}
    state = other.get(damage, NGD(net.parameters(), lr=0.5)).state_dict()
    if damage == "version":
        state["state"]["ngd"]["version"] = 99
    if damage == "entry":
        del state["state"]["ngd"]["state"]["pace"]
    with pytest.raises(CheckpointError, match="Nothing was changed"):
        optimizer.load_state_dict(state)
    assert torch.equal(optimizer.posterior().scale_tril, before.scale_tril) and optimizer.param_groups[0]["lr"] == 1


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("after", range(3))
def test_a_failed_step_leaves_the_last_good_state(problem, error, after):
    net, x, y, exact = problem
    optimizer, calls = NGD(net.parameters()), []

    def closure():
        calls.append(None)
        if len(calls) > limit:
            raise error
        return loss_of(net, x, y)()

    limit = math.inf
    before = train(optimizer, closure, 1)
    limit = len(calls) + after
    with pytest.raises(error):
        optimizer.step(closure)
    now = optimizer.posterior()
    assert torch.equal(now.loc, before.loc) and torch.equal(now.scale_tril, before.scale_tril)
    limit = math.inf
    assert posterior_kl(train(optimizer, closure), exact) < 1e-6


def test_misuse_gets_a_clear_error(problem):
    net, x, y, _ = problem
    for action, message in [
        (lambda: NGD(net.parameters()).step(), "closure"),
        (lambda: NGD(net.parameters()).step(lambda: net(x)), "scalar"),
        (lambda: NGD(net.parameters()).step(lambda: y.sum()), "no gradient"),
        (lambda: NGD(nn.Linear(1000, 1000).parameters()), "5,000.*groups"),
        (lambda: NGD([torch.zeros(2)]), "requires gradients"),
        (lambda: NGD([{"params": net.parameters(), "curvature": "value"}]), "curvature"),
        (lambda: NGD(net.parameters(), process_group="world"), "process_group"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            action()
