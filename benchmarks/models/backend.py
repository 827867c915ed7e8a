"""One way to write a model, which runs in Pyro and in NumPyro."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType

import numpy as np
import pandas as pd
import pyro
import pyro.distributions
import torch


@dataclass(frozen=True)
class Backend:
    """The few names in which Pyro and NumPyro differ, and the phrases that the models share."""

    sample: Callable
    deterministic: Callable
    dist: ModuleType
    xp: ModuleType
    array: Callable
    scan: Callable
    plate: Callable
    factor: Callable
    index: Callable

    def values(self, column):
        return self.array(np.array(column, float))

    def standardised(self, columns):
        columns = np.array(columns, float)
        return self.array((columns - columns.mean(0)) / columns.std(0))

    def groups(self, column):
        """Each row's group, and how many there are."""
        codes, labels = pd.factorize(column, sort=True)
        return self.index(codes), len(labels)

    def draw(self, name, distribution, *shape):
        return self.sample(name, distribution.expand(list(shape)).to_event(len(shape)) if shape else distribution)

    def gaussian(self, name, mean, sd, *shape):
        return self.draw(name, self.dist.Normal(mean, sd), *shape)

    def scale(self, name, width=1.0, *shape):
        return self.draw(name, self.dist.HalfNormal(width), *shape)

    def cut_points(self, name, *shape):
        free = self.dist.Normal(0.0, 2.0).expand(list(shape)).to_event(1)
        ordered = self.dist.TransformedDistribution(free, self.dist.transforms.OrderedTransform())
        return self.sample(name, ordered.to_event(len(shape) - 1))

    def flat(self, name, support="real", shape=()):
        return self.sample(name, self.dist.ImproperUniform(getattr(self.dist.constraints, support), (), shape))

    def normal(self, name, scale, count):
        return self.sample(name, self.dist.Normal(self.array(np.zeros(count)), scale).to_event(1))

    def observe(self, distribution, values):
        self.sample("y", distribution.to_event(1), obs=values)

    def observe_rows(self, distribution, values):
        with self.plate("rows", len(values)):
            self.sample("y", distribution, obs=values)

    def log_sigmoid(self, x):
        return -self.xp.logaddexp(self.xp.zeros_like(x), -x)


def _loop(step, carry, inputs):
    outputs = []
    for value in inputs:
        carry, output = step(carry, value)
        outputs.append(output)
    return carry, torch.stack(outputs)


def pyro_backend(dtype=torch.float64) -> Backend:
    array = partial(torch.as_tensor, dtype=dtype)
    return Backend(
        pyro.sample,
        pyro.deterministic,
        pyro.distributions,
        torch,
        array,
        _loop,
        pyro.plate,
        pyro.factor,
        torch.as_tensor,
    )


def numpyro_backend() -> Backend:
    import jax
    import numpyro

    numpyro.enable_x64()
    return Backend(
        numpyro.sample,
        numpyro.deterministic,
        numpyro.distributions,
        jax.numpy,
        jax.numpy.asarray,
        jax.lax.scan,
        numpyro.plate,
        numpyro.factor,
        jax.numpy.asarray,
    )
