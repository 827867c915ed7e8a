"""The expectations of a potential with a sparse Hessian but no declared factors, from draws and colouring."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from .._base.errors import NonFiniteError
from .._base.limits import MAX_COLOURS
from .._base.loops import compiled
from .._base.seeding import generator
from .._core.algebra.gaussian import Gaussian, Iterate, Moments
from .._core.algebra.update import Origin, Proposal
from .._core.integration.objective import PotentialObjective
from .._core.integration.potential import Potential, derivative
from .._core.options import Options
from .._sparse_algebra.ldl import Array
from .._sparse_algebra.pattern import Pattern, TooDenseError, is_hub
from .._sparse_algebra.precision import SparsePrecision, to_numpy
from .colouring import Colouring
from .discovery import discover
from .products import HessianProducts, as_product, find_kink

# Each level halves the noise of the one before.
LEVEL_DRAWS = (8, 32, 128, 512, 2048)
# Draws × unknowns × colours in one evaluation, beyond which no more draws are added.
MAX_WORK = 100_000_000


@compiled
def _sample_covariances(rows: Array, columns: Array, offsets: Array) -> Array:
    total = np.zeros(len(rows))
    for offset in offsets:
        for entry in range(len(rows)):
            total[entry] += offset[rows[entry]] * offset[columns[entry]]
    return total / len(offsets)


def _generic_products(potential: Potential, gaussian: Gaussian, seed: int) -> HessianProducts:
    """Products at two draws, moved towards the mean and then the origin until they are finite."""
    offsets = gaussian.precision.colour(gaussian.noise(2, generator(seed, 1)))
    for centre, spread in ((1, 1), (1, 1e-2), (0.1, 1e-3), (1e-3, 1e-5), (0, 1e-8)):
        products = HessianProducts(potential, centre * gaussian.loc + spread * offsets)
        if bool(products.values.isfinite().all() and products(torch.ones_like(offsets)).isfinite().all()):
            return products
    raise NonFiniteError(potential.explain(gaussian.loc))


def find_entries(potential: Potential, gaussian: Gaussian, seed: int) -> tuple[Array, Array]:
    """The rows and columns of the nonzeros of the Hessian around a Gaussian."""
    return discover(as_product(_generic_products(potential, gaussian, seed)), gaussian.precision.dim)


class SampledObjective(PotentialObjective):
    """Antithetic, stratified draws from the sparse Gaussian, fixed within a level.

    Requires: a continuous gradient, which `kink` checks, and a complete pattern, which `misses_entries` checks.
    """

    def __init__(self, potential: Potential, pattern: Pattern, options: Options, seed: int) -> None:
        super().__init__(potential)
        self.pattern, self.seed = pattern, seed
        self.colouring = Colouring(pattern)
        if self.colouring.count > MAX_COLOURS:
            raise TooDenseError(f"its Hessian would take {self.colouring.count:,} passes per draw to recover")
        work = pattern.size * self.colouring.count
        self.sizes = [count for count in LEVEL_DRAWS if count <= LEVEL_DRAWS[1] or count * work <= MAX_WORK]
        if options.points is not None:
            self.sizes = [options.points + options.points % 2]
        self.first_final = min(1, len(self.sizes) - 1)
        self._draw = 0
        self._noise: tuple[tuple[int, int], Tensor] | None = None
        self._centre: tuple[Tensor, tuple[Tensor, Tensor, Tensor]] | None = None

    def error(self, shifts: Tensor, level: int, slowness: float) -> float | None:
        # The slow directions of a hierarchy are its global unknowns, where q is known to be far too narrow.
        hubs = torch.from_numpy(is_hub(np.bincount(np.r_[self.pattern.rows, self.pattern.columns])))
        return super().error(torch.where(hubs.to(shifts.device), shifts / slowness**0.5, shifts), level, slowness)

    def complete(self, origin: Origin, proposal: Proposal) -> Gaussian:
        """Add to the proposed precision the change that the mean step makes in the Hessian.

        Otherwise the precision lags a step behind the mean, and in a hierarchy the two chase each other.
        """
        gaussian = proposal.gaussian
        if origin.central is None or proposal.crude:
            return gaussian
        change = self.central_hessian(gaussian.loc) - origin.central
        factored = gaussian.precision.factor(gaussian.precision.matrix + change, 0.01)
        return gaussian if factored.repaired else Gaussian(gaussian.loc, factored.precision(0.0))

    def redraw(self, draw: int) -> None:
        self._draw = draw

    def _half(self, level: int, like: Tensor) -> Tensor:
        """One of each antithetic pair. In every coordinate their sizes are the normal's quantiles, shuffled."""
        key = level, self._draw
        if self._noise is None or self._noise[0] != key:
            pairs, source = self.sizes[level] // 2, generator(self.seed, *key)
            sizes = torch.special.ndtri(
                0.5 + (torch.arange(pairs, dtype=torch.float64, device="cpu") + 0.5) / (2 * pairs)
            )
            shuffled = torch.rand(self.pattern.size, pairs, generator=source, device="cpu").argsort(1).T
            signs = (
                2 * torch.randint(2, (pairs, self.pattern.size), generator=source, dtype=torch.int8, device="cpu") - 1
            )
            self._noise = (key, (signs * (sizes / sizes.square().mean().sqrt())[shuffled]).to(like).contiguous())
        return self._noise[1]

    def nodes(self, gaussian: Gaussian, level: int) -> Iterator[tuple[Tensor, Tensor]]:
        half = self._half(level, gaussian.loc)
        chunks = torch.cat([half, -half]).split(self.potential.chunk)
        return ((chunk, chunk.new_full((len(chunk),), 0.5 / len(half))) for chunk in chunks)

    def _seeds(self, colours: Tensor) -> Tensor:
        return torch.from_numpy(self.colouring.colours).to(colours.device) == colours[:, None]

    def _compressed(self, products: HessianProducts) -> Tensor:
        """The sum over the points of the Hessian's product with each colour."""
        colours = torch.arange(self.colouring.count, device=products.points.device)
        return torch.stack([products(self._seeds(colour[None])).sum(0) for colour in colours])

    def _entries(self, compressed: Tensor) -> Tensor:
        return compressed[torch.from_numpy(self.colouring.sources), torch.from_numpy(self.colouring.rows)]

    def moments(self, gaussian: Gaussian, level: int) -> Moments:
        loc, precision = gaussian.loc, gaussian.precision
        assert isinstance(precision, SparsePrecision)
        offsets = precision.colour(self._half(level, loc))
        value, gradient, curvature = 0.0, torch.zeros_like(loc), loc.new_zeros(len(self.pattern))
        for chunk in offsets.split(max(1, self.chunk // 2)):
            products = HessianProducts(self.potential, torch.cat([loc + chunk, loc - chunk]))
            value += float(products.values.sum())
            gradient += products.gradients.sum(0)
            curvature += self._entries(self._compressed(products))
        count = 2 * len(offsets)
        shortfall = precision.covariances - _sample_covariances(
            self.pattern.rows, self.pattern.columns, to_numpy(offsets)
        )
        central = self.central_hessian(loc)
        extra_value, extra_gradient = self._correction(loc, shortfall, central)
        self._centre = None
        return Moments(value / count + extra_value, gradient / count + extra_gradient, curvature / count, central)

    @property
    def chunk(self) -> int:
        # Second derivatives keep several times the tensors that first ones do.
        return max(2, min(self.potential.chunk, 2**19 // self.pattern.size))

    def _at_centre(self, loc: Tensor) -> Iterable[tuple[Tensor, Tensor, Tensor]]:
        """By chunk: the colours, copies of the point, and the Hessian's differentiable products with them."""

        def products(colours: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            hessian = HessianProducts(self.potential, loc.expand(len(colours), -1))
            return colours, hessian.points, hessian(self._seeds(colours), create_graph=True)

        chunks = torch.arange(self.colouring.count, device=loc.device).split(max(self.chunk, 8))
        if len(chunks) > 1:
            return map(products, chunks)
        # The step asks for the Hessian here just before the moments do, so one graph serves both.
        if self._centre is None or self._centre[0] is not loc:
            self._centre = loc, products(chunks[0])
        return [self._centre[1]]

    def central_hessian(self, loc: Tensor) -> Tensor:
        return self._entries(torch.cat([seconds.detach() for _, _, seconds in self._at_centre(loc)]))

    def _correction(self, loc: Tensor, shortfall: Array, central: Tensor) -> tuple[float, Tensor]:
        """½ tr(∇²φ(μ) · shortfall) and its gradient, where the shortfall is Σ less the draws' covariance.

        Fewer draws than unknowns cannot have the covariance Σ, and that is the leading noise in E[φ] and
        E[∇φ]. On a scale parameter it would be amplified a hundredfold. The selected inverse knows the
        shortfall wherever the Hessian is not zero, so this removes it exactly.
        """
        shortfall[self.pattern.diagonal] *= 0.5
        weights = np.zeros((self.colouring.count, len(loc)))
        weights[self.colouring.sources, self.colouring.rows] = shortfall
        gradient = torch.zeros_like(loc)
        try:
            for colours, points, seconds in self._at_centre(loc):
                gradient += derivative(seconds, points, torch.from_numpy(weights).to(loc)[colours]).sum(0)
        except NotImplementedError:
            return 0.0, torch.zeros_like(loc)  # Without third derivatives, more draws must do the work.
        return float(central @ torch.from_numpy(shortfall).to(loc)), gradient

    def kink(self, gaussian: Gaussian, key: int) -> int | None:
        """An unknown along which the gradient jumps within the bulk of the Gaussian."""
        precision = gaussian.precision
        assert isinstance(precision, SparsePrecision)
        draw = precision.colour(gaussian.noise(1, generator(self.seed, key, 2)))[0]
        # Every unknown travels at least two sds each way, so that none escapes by a small draw.
        offset = draw + 2 * draw.sign() * precision.conditional_sd
        return find_kink(self.potential, gaussian.loc, offset, precision.conditional_sd)

    def misses_entries(self, gaussian: Gaussian, key: int) -> bool:
        """Whether the Hessian recovered on the pattern disagrees with a random product."""
        precision = gaussian.precision
        assert isinstance(precision, SparsePrecision)
        products = _generic_products(self.potential, gaussian, key)
        hessian = self.pattern.matrix(to_numpy(self._entries(self._compressed(products))))
        direction = gaussian.noise(1, generator(self.seed, key, 3))[0] * precision.conditional_sd
        expected, vector = to_numpy(products(direction).sum(0)), to_numpy(direction)
        return bool((np.abs(hessian @ vector - expected) > 1e3 * self.eps * (abs(hessian) @ np.abs(vector))).any())

    def audit(self, iterate: Iterate, level: int) -> str | None:
        return self.potential.invalid(iterate.gaussian.loc) if level >= self.first_final else None
