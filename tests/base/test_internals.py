"""The private names of torch and Pyro still do what we use them for."""

import pickle
import pickletools
import re
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_median
from pyro.infer.reparam import ConjugateReparam
from pyro.ops import packed
from pyro.ops.special import safe_log

from torch_ngd._base import internals
from torch_ngd.pyro import _internals as pyros

from ..front_ends.test_prediction import Level

ROOT = Path(__file__).parents[2] / "torch_ngd"


def test_no_other_file_reaches_into_torch_or_pyro():
    private = re.compile(r"\b(torch|pyro|poutine)(\.\w+)*\._[A-Za-z]|\._pyro_(dims|custom|uncon)|_PYRO_STACK")
    for path in ROOT.rglob("*.py"):
        if "internals" not in path.name and path.name != "former_modules.py":
            assert not private.search(path.read_text("utf-8").replace("from .pyro.", "")), path


def test_batched_tensors_can_be_looked_into_and_outlive_vmap():
    points, kept = torch.arange(6.0).view(2, 3).requires_grad_(), []

    def look(point):
        kept.extend([point + 0, internals.unbatched(point)])
        assert internals.is_batched(point) and not internals.unbatched(internals.batched_data(point)).requires_grad
        return point

    torch.vmap(look, in_dims=1)(points)
    assert torch.equal(kept[1], points.T) and not internals.is_batched(points)
    internals.become(kept[0], torch.ones(1))
    assert kept[0].tolist() == [1] and internals.viewed(kept[0][0]) is kept[0]


def test_a_dispatch_mode_sees_kernels_and_whether_they_write():
    seen = []

    class Watch(internals.DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(internals.writes(func))
            return func(*args, **(kwargs or {}))

    x = torch.ones(2)
    with Watch():
        x.exp().add_(x)
    assert seen == [False, True]


def test_autograd_nodes_tell_their_sizes():
    node = (torch.ones(5, 3) @ torch.ones(3, requires_grad=True)).grad_fn
    assert {tuple(shape) for shape in internals.node_shapes(node)} & {(5,), (5, 3)}
    assert (5, 3) in [factor.shape for factor in internals.saved_factors(node)]


def test_a_block_can_be_hidden_from_the_jit():
    def look(x):
        with internals.untraced():
            seen.append(torch.jit.is_tracing())
        seen.append(torch.jit.is_tracing())
        return x + 1

    seen = []
    torch.jit.trace(look, torch.ones(1), check_trace=False)
    assert seen == [False, True]


def test_validation_and_parameterisation_can_be_read():
    with internals.validation_off():
        assert not internals.declines_validation(torch.distributions.Normal(0.0, -1.0).expand([2]))
    with pytest.raises(ValueError):
        torch.distributions.Normal(0.0, -1.0)
    assert internals.declines_validation(dist.Poisson(1.0, validate_args=False))
    by_probs = dist.Bernoulli(0.5)
    assert by_probs.logits == 0 and not internals.was_given_logits(by_probs)
    assert internals.was_given_logits(dist.Bernoulli(logits=0.5))


def test_old_style_functions_can_be_swapped_for_vmap():
    with internals.plain_dirichlet_draws(), pyros.plain_safe_log(), pyro.validation_enabled(False):
        shares = torch.vmap(lambda x: safe_log(dist.Dirichlet(x).sample()), randomness="different")(torch.ones(4, 2))
    torch.testing.assert_close(shares.exp().sum(1), torch.ones(4))


def test_modules_and_pickles_keep_their_tables():
    norm = torch.nn.BatchNorm1d(2)
    assert internals.own_parameters(norm)["bias"] is norm.bias and "running_var" in internals.own_buffers(norm)
    assert list(internals.padding_of(torch.nn.Conv2d(1, 1, 3, padding=(1, 2)))) == [2, 2, 1, 1]
    named = {argument for _, argument, _ in pickletools.genops(pickle.dumps(norm.bias, 2))}
    assert {" ".join(pair) for pair in internals.TENSOR_BUILDERS} <= named
    leaves, structure = internals.tree_flatten({"a": (1, 2)})
    assert internals.tree_unflatten(leaves, structure) == internals.tree_map(abs, {"a": (-1, 2)})


def test_pyros_stack_store_and_optimizers_can_be_read():
    with poutine.scale(scale=2.0) as outer, poutine.mask(mask=False) as inner:
        assert pyros.handler_stack() == [outer, inner] and pyros.scale_and_mask_here() == (2.0, False)
    with pyro.plate("rows", 4, subsample_size=2):
        value = pyro.param("p", torch.ones(4), constraint=dist.constraints.positive, event_dim=0)
    assert pyros.unconstrained(value) is pyros.stored_params()["p"] is pyros.unconstrained(pyro.param("p"))
    assert pyros.stored_constraint("p") is dist.constraints.positive
    optimizer = pyro.optim.Adam({})
    optimizer.set_state({"p": 1})
    assert pyros.waiting_state(optimizer) == {"p": 1}
    pyros.forget_parameters(optimizer)
    assert not pyros.waiting_state(optimizer) and pyros.forecast_past(Level()) == {}


def test_pyros_sites_carry_their_marks():
    def model():
        pyro.deterministic("d", pyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"}))

    trace = poutine.trace(poutine.enum(model, -1)).get_trace()
    trace.symbolize_dims()
    infer = trace.nodes["z"]["infer"]
    assert trace.nodes["d"]["infer"][pyros.DETERMINISTIC] and infer[pyros.ENUMERATED_DIM] in infer[pyros.DIM_SYMBOLS]
    assert pyros.dims_of(packed.pack(torch.ones(2), {-1: "a"})) == pyros.dims_of(pyros.with_dims(torch.ones(2), "a"))
    assert pyros.mask_of(dist.Normal(0.0, 1.0).mask(False)) is False
    start = init_to_median({"fn": dist.Normal(0.0, 1.0), "name": "x"})
    assert not pyros.is_custom_start(start)
    pyros.mark_start(start, True)
    assert pyros.is_custom_start(start)
    seen = []
    conjugate = poutine.reparam(lambda: pyro.sample("x", dist.Beta(1, 1)), {"x": ConjugateReparam(dist.Beta(2, 2))})
    poutine.infer_config(conjugate, lambda site: seen.extend(site["infer"]) or {})()
    assert pyros.HIDDEN in seen


def test_a_plates_subsample_size_can_be_replaced():
    with pyros.watching_subsamples(lambda size, wanted: wanted + 1):
        assert len(pyro.plate("rows", 10, subsample_size=3).indices) == 4
    assert len(pyro.plate("rows", 10, subsample_size=3).indices) == 3
