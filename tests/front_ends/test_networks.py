"""`torch_ngd.nn` against exact posteriors and autograd's Fisher matrices."""

import copy
import io
import math
import os
import pickle

import pytest
import torch
import torch.distributed as distributed
from torch import nn
from torch.distributions import Bernoulli, Categorical, Normal, Poisson
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import torch_ngd
from torch_ngd import CheckpointError, ConvergenceWarning, NonFiniteError
from torch_ngd.nn import KroneckerNGD, _layers, fit

from ..helpers import close, close_process_group, errors


def regression(rows=401, outputs=1):
    x = torch.randn(rows, 4) @ torch.randn(4, 4) * torch.tensor([0.1, 1, 3, 30]) + 1
    return x, x @ (0.5 * torch.randn(4, outputs)) + 0.5 * torch.randn(rows, outputs)


def exact(x, y, noise=0.5, prior=1.0):
    x = torch.cat([x, torch.ones(len(x), 1)], 1)
    covariance = (x.T @ x / noise**2 + torch.eye(x.shape[1]) / prior**2).inverse()
    return (covariance @ x.T @ y / noise**2).T, covariance.diagonal().sqrt()


def joined(layer):
    return torch.cat([layer["weight"], layer["bias"][:, None]], 1).detach()


def gaussian(output):
    return Normal(output, 0.5)


def loader(x, y, size=50):
    return DataLoader(TensorDataset(x, y), size, shuffle=True)


@pytest.mark.parametrize(("seed", "outputs", "dtype"), [(0, 1, torch.float64), (1, 3, torch.float32)])
def test_a_linear_layer_reaches_the_exact_posterior(seed, outputs, dtype):
    torch.manual_seed(seed)
    (x, y), net = regression(outputs=outputs), nn.Linear(4, outputs).to(dtype)
    state = torch.get_rng_state()
    result = fit(net, loader(x.to(dtype), y.to(dtype)), gaussian, progress=False)
    assert torch.equal(state, torch.get_rng_state())
    mean_error, spread_error = errors(joined(result.means), joined(result.sds), *exact(x, y))
    assert result.converged and mean_error < 0.1 and spread_error < 0.05
    draws = []
    for _ in range(2000):
        with result.sampled_params():
            draws.append(joined(dict(net.named_parameters())))
    assert max(errors(torch.stack(draws).mean(0), torch.stack(draws).std(0), *exact(x, y))) < 0.2


def train(optimizer, net, x, y, steps, likelihood=gaussian, size=50):
    source, done = torch.Generator().manual_seed(0), 0
    while done < steps:
        for rows in torch.randperm(len(x), generator=source).split(size):
            optimizer.step(lambda rows=rows: (likelihood(net(x[rows])), y[rows]))
            done += 1


def test_the_bare_optimizer_needs_no_rate_and_weighs_a_last_batch_of_one_row():
    (x, y), net = regression(), nn.Linear(4, 1)
    optimizer = KroneckerNGD(net, len(x))
    train(optimizer, net, x, y, 2000)
    sds = optimizer.standard_deviations()
    found = joined(dict(net.named_parameters())), joined({"weight": sds[net.weight], "bias": sds[net.bias]})
    mean_error, spread_error = errors(*found, *exact(x, y))
    assert mean_error < 0.1 and spread_error < 0.05


def test_a_noise_scale_and_the_prior_are_learned():
    x = torch.randn(300, 40)
    y, log_noise = x @ (0.2 * torch.randn(40, 1)) + 0.7 * torch.randn(300, 1), torch.zeros((), requires_grad=True)
    result = fit(
        nn.Linear(40, 1, bias=False),
        loader(x, y),
        lambda out: Normal(out, log_noise.exp()),
        3.0,
        False,
        learn_prior=True,
    )
    values, vectors = torch.linalg.eigh(x @ x.T)
    grid = torch.cartesian_prod(torch.linspace(0.1, 0.4, 61), torch.linspace(0.5, 0.9, 81))
    evidence = Normal(0.0, (grid[:, :1] ** 2 * values + grid[:, 1:] ** 2).sqrt()).log_prob(y[:, 0] @ vectors).sum(1)
    close(torch.stack([torch.tensor(result.prior_scale), log_noise.exp()]) / grid[evidence.argmax()], 1, 0.04)
    close(result.sds["likelihood.0"] * math.sqrt(600), 1, 0.25)


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Linear(3, 2), (5, 7, 3)),
        (nn.Conv1d(2, 3, 3, dilation=2, padding="same", padding_mode="reflect"), (4, 2, 9)),
        (nn.Conv2d(2, 3, (3, 2), stride=2, padding=1), (4, 2, 7, 6)),
        (nn.Conv3d(1, 2, 2), (1, 3, 3, 3)),
        (nn.ConvTranspose2d(2, 3, 3, stride=2, padding=1, output_padding=1), (4, 2, 4, 3)),
    ],
    ids=lambda item: type(item).__name__,
)
def test_a_layers_vectors_multiply_to_autograds_gradient(layer, shape):
    layer, x = layer.double(), torch.randn(shape)
    output = layer(x)
    slopes = torch.randn_like(output)
    left, right, share = _layers.vectors(layer, x, slopes, False)
    close(left.T @ right / share, torch.autograd.grad(output, layer.weight, slopes)[0].flatten(1), 1e-10)


def test_an_embedding_has_each_rows_exact_posterior():
    tokens = torch.multinomial(torch.tensor([1.0, 8, 4, 2, 1, 0]), 400, replacement=True)
    y, net = torch.randn(6, 2)[tokens] + 0.5 * torch.randn(400, 2), nn.Embedding(6, 2, padding_idx=0)
    result = fit(net, loader(tokens, y), gaussian, progress=False)
    precisions = (4 * torch.bincount(tokens, minlength=6) + 1)[:, None].double()
    means = 4 * torch.zeros(6, 2).index_add(0, tokens, y) / precisions
    assert max(errors(result.means["weight"][1:], result.sds["weight"][1:], means[1:], precisions[1:] ** -0.5)) < 0.15
    assert not result.predict(torch.zeros(1).long(), count=3)["output"].any()


class Awkward(nn.Module):
    """Tied embeddings, attention, a layer used twice, dropout, layer norm, an in-place ReLU and an unused layer."""

    def __init__(self):
        super().__init__()
        self.embed, self.read, self.twice, self.unused = (
            nn.Embedding(5, 8),
            nn.Linear(8, 5),
            nn.Linear(8, 8),
            nn.Linear(2, 2),
        )
        self.read.weight = self.embed.weight
        self.attend = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.05, batch_first=True)

    def forward(self, tokens):
        hidden = self.attend(self.embed(tokens))
        return self.read(hidden + self.twice(self.twice(hidden).relu_()))


def test_shared_weights_attention_and_dropout_work():
    tokens, net = torch.randint(5, (600, 4)), Awkward()
    optimizer = KroneckerNGD(net, 600, 0.5)
    train(optimizer, net, tokens, (tokens + 1) % 5, 500, lambda out: Categorical(logits=out))
    factored = {block.module for block in optimizer._blocks}
    assert net.twice in factored and not {net.embed, net.read, net.attend.self_attn.out_proj} & factored
    with optimizer.sampled_params():
        assert (net.eval()(tokens).argmax(-1) == (tokens + 1) % 5).double().mean() > 0.95


@pytest.mark.parametrize("max_factor", [None, 3, 1])
def test_a_poisson_network_predicts_with_more_doubt_away_from_the_data(max_factor):
    x = torch.rand(300, 1) * 4 - 2
    y, net = torch.poisson((2 + (2 * x).sin()).exp()), nn.Sequential(nn.Linear(1, 10), nn.Tanh(), nn.Linear(10, 1))
    result = fit(net, loader(x, y, 100), lambda out: Poisson(out.exp()), progress=False, max_factor=max_factor)
    output = result.predict(torch.tensor([[-1.0], [0.5], [8.0]]), seed=0)["output"][..., 0]
    close(output.mean(0)[:2], 2 + torch.tensor([-2.0, 1.0]).sin(), 0.25)
    assert output.std(0)[2] > 1.3 * output.std(0)[1]
    assert result.log_prob(x, y).mean() > Poisson((2 + (2 * x).sin()).exp()).log_prob(y).mean() - 0.15


def classifier():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(3, 5), nn.LayerNorm(5), nn.Dropout(0.1), nn.Tanh(), nn.Linear(5, 1))
    x = torch.randn(60, 3)
    groups = [{"params": net[:2].parameters()}, {"params": net[2:].parameters(), "prior_scale": 2.0}]
    optimizer = KroneckerNGD(net, 60, params=groups, learn_prior=True)
    return net, optimizer, lambda: (Bernoulli(logits=net(x)[:, 0]), (x[:, 0] > 0).double())


@pytest.mark.parametrize("pause", [0, 3, 31, 40])
def test_a_checkpoint_resumes_exactly(pause):
    (net, optimizer, closure), file = classifier(), io.BytesIO()
    for step in range(55):
        if step == pause:
            torch.save([net.state_dict(), optimizer.state_dict()], file)
        optimizer.step(closure)
    other, resumed, closure = classifier()
    for part, state in zip((other, resumed), torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True):
        part.load_state_dict(state)
    for _ in range(55 - pause):
        resumed.step(closure)
    torch.testing.assert_close(other.state_dict(), net.state_dict(), atol=0, rtol=0)
    twin = pickle.loads(pickle.dumps(optimizer))
    torch.testing.assert_close(*(list(each.standard_deviations().values()) for each in (twin, optimizer)))
    with pytest.raises(CheckpointError, match="Nothing was changed"):
        KroneckerNGD(nn.Linear(2, 2), 9).load_state_dict(optimizer.state_dict())


def test_groups_schedulers_and_frozen_parameters():
    net, optimizer, closure = classifier()
    net[0].weight.requires_grad_(False)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, [lambda _: 1.0, lambda _: 0.0])
    before = copy.deepcopy(net)
    for _ in range(5):
        optimizer.step(closure)
        scheduler.step()
    with optimizer.sampled_params():
        assert torch.equal(net[0].weight, before[0].weight) and not torch.equal(net[4].weight, before[4].weight)
    assert torch.equal(net[4].weight, before[4].weight) and not torch.equal(net[0].bias, before[0].bias)
    net[0].weight.requires_grad_(True)
    optimizer.step(closure)
    assert not torch.equal(net[0].weight, before[0].weight)


def test_bad_closures_get_a_clear_error_and_change_nothing():
    (x, y), net = regression(20), nn.Linear(4, 1)
    optimizer = KroneckerNGD(net, 20)
    train(optimizer, net, x, y, 3)
    before = copy.deepcopy((net.state_dict(), optimizer.state_dict()["state"]["ngd"]["blocks"], optimizer._clock))

    def backward():
        prediction = gaussian(net(x))
        prediction.log_prob(y).sum().backward()
        return prediction, y

    for closure, error, message in [
        (lambda: (gaussian(net(x * math.nan)), y), NonFiniteError, "nothing was changed"),
        (lambda: (gaussian(net(x)), y / 0), NonFiniteError, "targets"),
        (lambda: (gaussian(net(x) + (0 * net(x)).sqrt()), y), NonFiniteError, "gradient"),
        (lambda: (gaussian(net(x)), y[:, 0]), ValueError, "shape"),
        (lambda: (Bernoulli(logits=net(x)), y), ValueError, "support"),
        (lambda: net(x).sum(), TypeError, "distribution and its targets"),
        (backward, TypeError, "backward"),
        (
            lambda: (gaussian(checkpoint(net, x.clone().requires_grad_(), use_reentrant=True)), y),
            ValueError,
            "use_reentrant",
        ),
    ]:
        with pytest.raises(error, match=message):
            optimizer.step(closure)
    torch.testing.assert_close(
        (net.state_dict(), optimizer.state_dict()["state"]["ngd"]["blocks"]), before[:2], atol=0, rtol=0
    )
    assert optimizer._clock == before[2]


def test_a_failed_step_leaves_the_running_statistics():
    (x, y), net = regression(20), nn.Sequential(nn.Linear(4, 1), nn.BatchNorm1d(1))
    train(optimizer := KroneckerNGD(net, 20), net, x, y, 1)
    before = copy.deepcopy(net.state_dict())
    with pytest.raises(NonFiniteError):
        optimizer.step(lambda: (gaussian(net(x * math.nan)), y))
    torch.testing.assert_close(net.state_dict(), before)


@pytest.mark.parametrize("wrapping", ["autocast", "checkpoint"])
def test_autocast_and_checkpointing_give_the_same_posterior(wrapping):
    x = torch.randn(200, 4).float()
    y, net = 0.3 * x[:, :1] + 0.5 * torch.randn(200, 1).float(), nn.Linear(4, 1).float()
    run = net if wrapping == "autocast" else lambda x: checkpoint(net, x, use_reentrant=False)
    optimizer = KroneckerNGD(net, 200)
    with torch.autocast("cpu", enabled=wrapping == "autocast"):
        train(optimizer, lambda x: run(x).float(), x, y, 600)
    sds = optimizer.standard_deviations()
    found = joined(dict(net.named_parameters())), joined({"weight": sds[net.weight], "bias": sds[net.bias]})
    assert max(errors(*found, *exact(x.double(), y.double()))) < 0.25


def test_a_result_saves_loads_and_outlives_further_training(tmp_path):
    (x, y), net = regression(100), nn.Linear(4, 1)
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        result = fit(net, loader(x, y), gaussian, progress=False, max_steps=60)
    result.save(tmp_path / "net.pt")
    expected = result.predict(x, count=5, seed=1)
    net.weight.data.zero_()
    loaded = torch_ngd.load(tmp_path / "net.pt")
    with pytest.raises(ValueError, match="attach"):
        loaded.predict(x)
    for other in (result, loaded.attach(nn.Linear(4, 1), gaussian), pickle.loads(pickle.dumps(result))):
        torch.testing.assert_close(other.predict(x, count=5, seed=1), expected)
    assert result.steps == 60 and not net.weight.any()


def on_a_rank(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    x, y = (part.float() for part in torch.load(folder / "data.pt"))
    torch.manual_seed(rank)
    rows, net, group = slice(0, 250) if rank else slice(250, None), nn.Linear(4, 1), distributed.group.WORLD
    result = fit(net, loader(x[rows], y[rows], 50 if rank else 30), gaussian, progress=False, process_group=group)
    with pytest.raises((NonFiniteError, RuntimeError), match="nothing was changed"):
        KroneckerNGD(net, 400, process_group=group).step(lambda: (gaussian(net(x / rank)), y))
    torch.save((joined(result.means), joined(result.sds)), folder / f"{rank}.pt")
    close_process_group()


def test_two_ranks_share_the_exact_posterior_and_fail_together(tmp_path):
    x, y = regression(400)
    torch.save((x, y), tmp_path / "data.pt")
    torch.multiprocessing.spawn(on_a_rank, (tmp_path,), 2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    mean_error, spread_error = errors(*first, *exact(x, y))
    assert mean_error < 0.15 and spread_error < 0.05
