"""Cover the scales' posterior with Gaussian patches, from its mode outwards. That follows a ridge however it bends."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .factored import Factored
from .profiles import TEMPERING
from .structures import Node

# A patch is probed this many sds along each axis, where a Gaussian has fallen by 4.5 nats. The axis is shortened while
# the evidence there has fallen by more than the second number.
PROBE, STEEPEST = 3.0, 8.0
# A probe starts a patch if its evidence is this many nats above every known patch's Gaussian, unless its share of the
# variance is below the heaviest one's by the second number.
UNCOVERED, DEPTH = 0.75, 5.0
# A flat top says little about the width.
LONGEST_AXIS = 1.2
# Patches are widened by this factor, so that they overlap. A posterior that takes more of them is left to chains.
WIDENING, MOST_PATCHES = 1.25, 100


@dataclass(frozen=True)
class Patch:
    node: Node
    axes: Tensor
    """As columns, an sd long."""

    @property
    def log_volume(self) -> float:
        return float(torch.linalg.slogdet(self.axes).logabsdet)

    @property
    def log_mass(self) -> float:
        return self.node.evidence + self.log_volume

    def squares(self, scales: Tensor) -> Tensor:
        return torch.linalg.solve(self.axes, (scales - self.node.scales).T).square().sum(0)


@dataclass(frozen=True)
class Patches:
    """A proposal for the nodes."""

    patches: list[Patch]

    @property
    def _shares(self) -> Tensor:
        # Flattened, so that the tails get nodes.
        return (TEMPERING * self.patches[0].axes.new_tensor([patch.log_mass for patch in self.patches])).softmax(0)

    def place(self, picks: Tensor, scores: Tensor) -> tuple[Tensor, list[Node]]:
        """The scales for uniform `picks` of a patch and normal `scores` in it, and the node to start each from."""
        chosen = [self.patches[n] for n in torch.searchsorted(self._shares.cumsum(0)[:-1], picks.contiguous()).tolist()]
        scales = [patch.node.scales + WIDENING * patch.axes @ own for patch, own in zip(chosen, scores, strict=True)]
        return torch.stack(scales), [patch.node for patch in chosen]

    def log_density(self, scales: Tensor) -> Tensor:
        parts = torch.stack([-0.5 * each.squares(scales) / WIDENING**2 - each.log_volume for each in self.patches], 1)
        return (parts + self._shares.log()).logsumexp(1) - 0.5 * scales.shape[1] * math.log(2 * math.pi * WIDENING**2)


def cover(fitter: Factored, centre: Node, afford: Callable[[int], bool]) -> Patches | None:
    """None if that takes too many patches, or more nodes than `afford` allows."""
    patches: list[Patch] = []
    pending = [Patch(centre, fitter.axes)]
    while pending:
        pending.sort(key=lambda each: each.log_mass)
        rough = pending.pop()
        if patches and not _is_wanted(rough, patches):
            continue
        if len(patches) == MOST_PATCHES or not afford(8 * len(rough.axes)):
            return None
        patch, probes = _measured(fitter, rough)
        patches.append(patch)
        pending += [Patch(_on_ridge(fitter, patch, axis, probe), patch.axes) for axis, probe in probes]
    return Patches(patches)


def _is_wanted(rough: Patch, patches: list[Patch]) -> bool:
    covered = max(each.node.evidence - 0.5 * float(each.squares(rough.node.scales[None])) for each in patches)
    # A far patch matters by its share of the variance, as at the end of a long, low arm.
    distance = math.log1p(float(patches[0].squares(rough.node.scales[None])))
    is_heavy = rough.log_mass + distance > max(each.log_mass for each in patches) - DEPTH
    return is_heavy and rough.node.evidence > covered + UNCOVERED


def _measured(fitter: Factored, rough: Patch) -> tuple[Patch, list[tuple[int, Node]]]:
    """The patch with its own axes, from the differences of the evidence's slope. Also the probes, by their axis."""
    node, steps = rough.node, 0.3 * rough.axes
    changes = torch.stack([node.slope - fitter.node(node.scales + step, node).slope for step in steps.T])
    curvature = torch.linalg.solve(steps.T, changes)
    axes, probes = rough.axes.clone(), []
    if bool(curvature.isfinite().all()):
        values, vectors = torch.linalg.eigh(0.5 * (curvature + curvature.T))
        axes = vectors * values.abs().rsqrt().clamp(max=LONGEST_AXIS)
    for axis, move in enumerate(axes.T):
        for side in (-PROBE, PROBE):
            for _ in range(6):
                probe = fitter.node(node.scales + side * move, node)
                # The other side keeps its probe, and so gets a patch for what this one no longer covers.
                if (fall := node.evidence + float(node.slope @ move) * side - probe.evidence) < STEEPEST:
                    break
                move *= max(0.4, min(0.8, (STEEPEST / fall) ** 0.3))
            probes += [(axis, probe)] * (probe.fit is not None)
    return Patch(node, axes), probes


def _on_ridge(fitter: Factored, patch: Patch, axis: int, probe: Node) -> Node:
    """Newton's steps across the axis along which it was probed."""
    across = patch.axes.index_fill(1, torch.tensor(axis, device="cpu"), 0)
    for _ in range(3):
        if float((white := probe.slope @ across).norm()) < 0.7:
            break
        moved = fitter.node(probe.scales + across @ white.clamp(-5, 5), probe)
        if not moved.evidence > probe.evidence:
            break
        probe = moved
    return probe
