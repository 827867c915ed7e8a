"""`torch_ngd.nn.fit`: its data, trained weights, validation, batch normalisation and adapters."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Independent, Normal
from torch.utils import data

import torch_ngd
from torch_ngd import ConvergenceWarning
from torch_ngd.nn import _data, _tuning, fit

from ..helpers import close
from .test_networks import exact, gaussian, joined, loader, regression


def kept(net, batches, likelihood=gaussian, **options):
    return fit(net, batches, likelihood, progress=False, seed=0, keep_mean=True, **options)


ROWS = data.TensorDataset(torch.zeros(103, 1), torch.zeros(103))
DOCUMENTS = [(torch.zeros(size, 1), torch.zeros(size)) for size in (50, 3, 20, 10, 20)]


def joining(items):
    return tuple(map(torch.cat, zip(*items, strict=True)))


@pytest.mark.parametrize(
    "batches",
    [
        data.DataLoader(ROWS, 10, shuffle=True, drop_last=True),
        data.DataLoader(ROWS, 10, sampler=data.RandomSampler(ROWS, True, 500)),
        data.DataLoader(ROWS, 10, sampler=data.WeightedRandomSampler(torch.ones(103), 30)),
        data.DataLoader(ROWS, 10, sampler=data.SubsetRandomSampler(range(103))),
        data.DataLoader(ROWS, None, sampler=data.BatchSampler(data.RandomSampler(ROWS), 10, True)),
        data.DataLoader(DOCUMENTS, 2, collate_fn=joining, drop_last=True),
        data.DataLoader(DOCUMENTS, None),
        DOCUMENTS,
    ],
)
def test_the_datas_size_is_its_target_rows(batches):
    assert _data.measure(batches, None) == (103, len(batches))


def test_padded_shards_count_once_and_an_unknown_size_is_asked_for():
    shards = [data.DataLoader(ROWS, 10, sampler=data.DistributedSampler(ROWS, 4, rank)) for rank in range(4)]
    assert sum(_data.measure(shard, None)[0] for shard in shards) == 103
    padded = data.DataLoader(ROWS, 10, collate_fn=lambda items: data.default_collate((10 * items)[:10]))
    for batches in (padded, data.DataLoader(ROWS, 2, sampler=[0, 1, 1, 2])):
        with pytest.raises(ValueError, match="Pass data_size="):
            kept(nn.Linear(1, 1), batches)
        assert _data.measure(batches, 103)[0] == 103


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Linear(3, 2), (40, 7, 3)),
        (nn.Conv1d(2, 3, 3, dilation=2, padding="same"), (40, 2, 9)),
        (nn.Conv2d(2, 3, (3, 2), stride=2, padding=1), (40, 2, 7, 6)),
        (nn.Conv2d(1, 2, 2), (40, 1, 30, 30)),
        (nn.Conv3d(1, 2, 2), (40, 1, 3, 3, 3)),
        (nn.ConvTranspose2d(2, 3, 2, stride=2, bias=False), (40, 2, 4, 3)),
    ],
    ids=lambda item: type(item).__name__,
)
def test_each_layers_factors_give_the_exact_fisher_matrix(layer, shape):
    layer, x = layer.double(), torch.randn(shape) + 0.5
    named = {name: param.detach() for name, param in layer.named_parameters()}
    slopes = torch.func.jacfwd(lambda params: torch.func.functional_call(layer, params, x).flatten())(named)
    jacobian = torch.cat([part.flatten(1) for part in slopes.values()], 1)
    sds = (4 * jacobian.T @ jacobian + torch.eye(jacobian.shape[1])).inverse().diagonal().sqrt()
    result = kept(layer, loader(x, layer(x).detach(), 20), prior_scale=1.0)
    close(torch.cat([sd.flatten() for sd in result.sds.values()]) / sds, 1, 0.06)


def test_keep_mean_keeps_the_weights_and_chooses_the_prior_by_the_evidence():
    x = torch.randn(300, 40)
    y = x @ (0.1 * torch.randn(40, 1)) + 0.5 * torch.randn(300, 1)
    wide, scales = torch.cat([x, torch.ones(300, 1)], 1), torch.linspace(0.05, 0.2, 61)
    marginal = torch.distributions.LowRankMultivariateNormal(
        0 * y[:, 0], scales[:, None, None] * wide, 0 * y[:, 0] + 0.25
    )
    best = float(scales[marginal.log_prob(y[:, 0]).argmax()])
    (mean, sd), net = exact(x, y, prior=best), nn.Linear(40, 1)
    net.load_state_dict({"weight": mean[:, :40], "bias": mean[:, 40]})
    result = kept(net, loader(x, y))
    assert torch.equal(joined(net.state_dict()), mean) and torch.equal(joined(result.means), mean) and net.training
    assert abs(result.prior_scale / best - 1) < 0.04 and result.temperature == 1 and result.converged
    close(joined(result.sds)[0] / sd, 1, 0.06)


def test_a_network_is_linearised_where_its_draws_predict_badly(tmp_path):
    x = torch.linspace(-2, 2, 60)[:, None]
    net = nn.Sequential(nn.Linear(1, 40), nn.Tanh(), nn.Linear(40, 1))
    y = net(x).detach() + 0.01 * torch.randn(60, 1)
    result = kept(net, [(x, y)], lambda output: Normal(output, 0.01), prior_scale=1.0)
    result.save(tmp_path / "result.pt")
    loaded = torch_ngd.load(tmp_path / "result.pt").attach(net)
    assert loaded.linearised and float(loaded.predict(x, seed=0)["output"].std(0).max()) < 0.05


def test_inputs_are_data_in_any_container_and_shapes_are_checked_alike():
    class Pair(nn.Linear):
        def forward(self, first, second):
            return super().forward(first + second)

    (x, y), likelihood = regression(60, 3), lambda output: Independent(gaussian(output), 1)
    first, before = x.clone().requires_grad_(), x.clone()
    with pytest.warns(ConvergenceWarning):
        result = fit(Pair(4, 3), [((first, x), y)], likelihood, progress=False, max_steps=30)
    assert torch.equal(first, before) and first.grad is None and list(result.means) == ["weight", "bias"]
    outputs = result.predict((x, x), count=1, seed=0)["output"]
    for inputs in ((x, x), [x, x], {"first": x, "second": x}):
        close(result.predict(inputs, count=1, seed=0)["output"], outputs, 0)
        close(result.log_prob(inputs, y, 1, 0), gaussian(outputs[0]).log_prob(y).sum(1), 1e-9)
    close(result.attach(result._net, gaussian).log_prob((x, x), y, 1, 0), gaussian(outputs[0]).log_prob(y).sum(1), 1e-9)
    with pytest.raises(ValueError, match="shape"):
        result.log_prob((x, x), y[:, None])


def test_validation_cools_a_posterior_that_is_too_doubtful():
    x = torch.randn(500, 30)
    y, net = (x[:, 0] > 0).long(), nn.Sequential(nn.Linear(30, 30), nn.ReLU(), nn.Linear(30, 2))
    x[:, 0] += 2 * y - 1

    def trained(**options):
        batches = [(x[:60], y[:60])]
        return fit(copy.deepcopy(net), batches, lambda out: Categorical(logits=out), progress=False, seed=0, **options)

    plain, tuned = trained(), trained(validation=[(x[60:200], y[60:200])])
    assert plain.temperature == 1 > tuned.temperature and tuned.converged
    assert tuned.log_prob(x[200:], y[200:], seed=0).mean() > plain.log_prob(x[200:], y[200:], seed=0).mean() + 0.02
    with pytest.raises(TypeError, match="validation can be walked only once"):
        trained(validation=iter([]))


def test_a_few_easy_validation_rows_do_not_make_it_overconfident():
    doubtful = torch.full((30,), 0.03)
    assert _tuning.is_better(0 * doubtful, doubtful)
    assert not _tuning.is_better(0 * doubtful, doubtful, _tuning.CHANGE_NATS)
    assert _tuning.is_better(0 * doubtful.repeat(10), doubtful.repeat(10), _tuning.CHANGE_NATS)


class Residual(nn.Sequential):
    def forward(self, x):
        return (x + super().forward(x)).relu()


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
def test_a_resnet_with_batch_normalisation_trains_and_predicts_one_image(tmp_path):
    def stage(inputs):
        return nn.Conv2d(inputs, 4, 3, padding=1, bias=False), nn.BatchNorm2d(4)

    y = torch.randint(2, (300,))
    x = torch.randn(300, 1, 5, 5) + torch.where(y[:, None, None, None] == 1, 1.0, -1.0) * torch.eye(5)
    net = nn.Sequential(
        *stage(1), nn.ReLU(), Residual(*stage(4), nn.ReLU(), *stage(4)), nn.Flatten(), nn.Linear(100, 2)
    )

    def likelihood(output):
        return Categorical(logits=output)

    fit(net, loader(x[:200], y[:200]), likelihood, 0.3, False, seed=0, max_steps=600).save(tmp_path / "result.pt")
    result, before = torch_ngd.load(tmp_path / "result.pt").attach(net, likelihood), copy.deepcopy(net.state_dict())
    scores = result.log_prob(x[200:], y[200:], 30, 0)
    assert scores.mean() > -0.2
    close(result.log_prob(x[200:201], y[200:201], 30, 0), scores[:1], 1e-9)
    torch.testing.assert_close(net.state_dict(), before)
    assert net.training and (net.eval()(x[200:]).argmax(1) == y[200:]).double().mean() > 0.93


class LoRA(nn.Module):
    """As loralib's, it folds itself into the frozen weight outside training."""

    def __init__(self, base):
        super().__init__()
        self.base, self.merged = base, False
        self.down, self.up = nn.Linear(base.in_features, 2, bias=False), nn.Linear(2, base.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def train(self, mode=True):
        if self.merged == mode:
            self.base.weight.data += (-1 if mode else 1) * (self.up.weight @ self.down.weight).detach()
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        return self.base(x) if self.merged else self.base(x) + self.up(self.down(x))


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.layer = nn.Embedding(4, 8), nn.TransformerEncoderLayer(8, 2, 16, 0.1, batch_first=True)
        self.head = LoRA(nn.Linear(8, 2))
        self.requires_grad_(False)
        self.head.down.requires_grad_(), self.head.up.requires_grad_()

    def forward(self, tokens):
        return self.head(self.layer(self.embed(tokens))[:, 0])


@pytest.mark.filterwarnings("ignore::torch_ngd.ConvergenceWarning")
@pytest.mark.parametrize("training", [True, False])
def test_a_transformers_lora_adapter_trains_predicts_and_survives(training):
    x, net = torch.randint(4, (300, 3)), Transformer().train(training)
    y, likelihood = x[:, 0] % 2, lambda output: Categorical(logits=output)
    trained = fit(net, loader(x, y), likelihood, progress=False, seed=0, max_steps=500)
    before = copy.deepcopy(net.state_dict())
    for result in (trained, kept(net, loader(x, y), likelihood)):
        outputs = result.predict(x, count=20, seed=0)["output"]
        assert result.log_prob(x, y, 20).mean() > math.log(0.8) and outputs.std(0).mean() > 0.01
        assert net.training == training != net.head.merged
        torch.testing.assert_close(net.state_dict(), before)
