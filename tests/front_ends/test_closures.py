"""Ordinary closures give the right posterior or a clear error, also under Lightning."""

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.utils.checkpoint import checkpoint

from torch_ngd import NGD
from torch_ngd.nn import KroneckerNGD

from ..helpers import close, errors, kl, linear_data, linear_loss, linear_posterior

pytestmark = pytest.mark.filterwarnings("ignore::torch_ngd.PerformanceWarning")


def trained(make_closure, steps=8):
    (x, y), net = linear_data(), nn.Linear(3, 1, bias=False)
    optimizer = NGD(net.parameters())
    closure = make_closure(net, lambda run=net: linear_loss(run(x)[:, 0], y, net.parameters()))
    for _ in range(steps):
        optimizer.step(closure)
    found = optimizer.posterior()
    return kl(found.loc, found.covariance_matrix, linear_posterior(x, y))


def checkpointed(reentrant):
    return lambda net, loss: (
        lambda: loss(lambda x: checkpoint(net, x.clone().requires_grad_(), use_reentrant=reentrant))
    )


CLOSURES = {
    "GradScaler": lambda net, loss: lambda: torch.amp.GradScaler("cpu").scale(loss()).backward(),
    "gradient": lambda net, loss: lambda: (loss() / 4).backward(torch.tensor(4.0)),
    "vector": lambda net, loss: lambda: torch.autograd.backward([loss().expand(2)], [torch.tensor([0.25, 0.75])]),
    "inputs": lambda net, loss: lambda: loss().backward(inputs=[net.weight]),
    "reentrant": checkpointed(True),
    "checkpoint": checkpointed(False),
}


@pytest.mark.parametrize("kind", CLOSURES)
def test_the_posterior_is_right(kind):
    if kind == "vector" and torch.__version__ < "2.5":
        pytest.skip("torch 2.4 hides torch.autograd.backward from function modes")
    assert trained(CLOSURES[kind]) < 1e-6


def test_a_loss_scale_by_hand_and_partial_inputs_are_refused():
    def scaled(net, loss):
        def closure():
            (1024 * (value := loss())).backward()
            return value

        return closure

    with pytest.raises(ValueError, match="1024 times"):
        trained(scaled)
    other = torch.ones((), requires_grad=True)
    with pytest.raises(ValueError, match="inputs="):
        trained(lambda net, loss: lambda: (other * loss()).backward(inputs=[other]))


def test_autocast_around_the_step_serves_no_stale_weights():
    torch.set_default_dtype(torch.float32)
    x = torch.randn(40, 3)
    y, net = 0.2 * x[:, 0] + 0.5 * torch.randn(40), nn.Linear(3, 1, bias=False)
    optimizer, exact = NGD(net.parameters(), points=64), linear_posterior(x, y)
    with torch.autocast("cpu"):
        for _ in range(6):
            optimizer.step(lambda: linear_loss(net(x)[:, 0].float(), y, net.parameters()))
        assert torch.is_autocast_cache_enabled()
    assert max(errors(optimizer.posterior().loc, optimizer.posterior().stddev, exact.loc, exact.stddev)) < 0.1


@pytest.mark.filterwarnings("error::torch_ngd.PerformanceWarning")
def test_a_kept_loss_stays_usable():
    log = []

    def logging(net, loss):
        def closure():
            log.append((value := loss()).detach())
            return value

        return closure

    assert trained(logging) < 1e-6
    close(log[-1], log[-2], 5)
    assert torch.stack(log).isfinite().all()


@pytest.mark.parametrize("rows", [1001, 1007])
def test_a_very_short_last_batch_counts_for_its_share(rows):
    x, y = linear_data(rows)
    net = nn.Linear(3, 1, bias=False)
    optimizer, exact = NGD(net.parameters(), stochastic=True), linear_posterior(x, y)
    for _ in range(20):
        for b in torch.randperm(rows).split(100):
            optimizer.step(lambda b=b: linear_loss(net(x[b])[:, 0], y[b], net.parameters(), rows / len(b)))
    assert max(errors(optimizer.posterior().loc, optimizer.posterior().stddev, exact.loc, exact.stddev)) < 0.3


@pytest.mark.parametrize("make", [lambda net: NGD(net.parameters()), lambda net: KroneckerNGD(net, 9)])
def test_state_dict_hooks_see_and_change_the_state(make):
    optimizer, seen = make(nn.Linear(2, 1)), []
    optimizer.register_state_dict_post_hook(lambda _, saved: saved["state"]["ngd"].update(seed=41))
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: seen.append(saved["state"]["ngd"]["seed"]))
    optimizer.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded._seed))
    optimizer.load_state_dict(optimizer.state_dict())
    assert seen == [41, 41]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kronecker", [False, True])
def test_under_lightning(kronecker, tmp_path):
    lightning = pytest.importorskip("lightning", reason="it is in the dev extra")
    x, y = linear_data()

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.automatic_optimization = nn.Linear(3, 1, bias=False), not kronecker

        def configure_optimizers(self):
            return KroneckerNGD(self.net, 40, 2.0) if kronecker else NGD(self.parameters())

        def training_step(self, batch):
            if kronecker:
                loss = self.optimizers().step(closure=lambda: (Normal(self.net(batch[0])[:, 0], 0.5), batch[1]))
            else:
                loss = linear_loss(self.net(batch[0])[:, 0], batch[1], self.parameters())
            self.log("loss", loss, on_epoch=True, prog_bar=True)
            return loss

    module, quiet = Module(), {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", default_root_dir=tmp_path, **quiet)
    trainer.fit(module, torch.utils.data.DataLoader([(x, y)] * (250 if kronecker else 4), None))
    optimizer, exact = trainer.optimizers[0], linear_posterior(x, y)
    sd = optimizer.standard_deviations()[module.net.weight] if kronecker else optimizer.posterior().stddev
    assert max(errors(module.net.weight.detach(), sd, exact.loc, exact.stddev)) < 0.15
    assert trainer.callback_metrics["loss"].isfinite()
    optimizer.load_state_dict(torch.load(trainer.checkpoint_callback.best_model_path)["optimizer_states"][0])
