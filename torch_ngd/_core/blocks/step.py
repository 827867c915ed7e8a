"""One step of a fit by blocks: a probe for ridges, several updates and a leap; then whether to add draws or stop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._base.pulse import beat
from ..._base.seeding import generator
from ..algebra.blocks import BlockPrecision, BlockRoot, Blocks
from ..algebra.gaussian import Gaussian
from ..control.ladder import ACCURACY, Rung
from ..control.properness import count_strikes
from ..control.record import StepRecord
from ..control.starting import first_iterate
from ..control.state import State
from ..control.step import Decision
from ..control.stopping import WORST_ERROR
from ..control.stride import Stride, Trend
from ..options import Options
from . import leap, mean, ridges
from .objective import PAIRS, BlockObjective
from .update import Change, sd_factors

# In one step. Their number spreads the cost of its probe, and lets a drift show above the noise.
UPDATES = 8
# The most that one update moves an unknown that has bounds, in its unconstrained units.
LONGEST_LOG_MOVE = 1.5
# The rate of the blocks' update, and that of a probe. Each level takes this share of the rates of the one before.
RATE, PROBE_RATE, SLOWING = 0.3, 0.5, 0.7
# With their one common draw, this many directions fill four blocks of lanes. At least the second number are new.
PROBED, NEW_DIRECTIONS = 15, 4
# By default no more draws are taken than this level's. The noise is then small beside the Gaussian's own misfit.
AMPLE_LEVEL = 3
# The first level is the cheapest, and its noise carries a fit off saddles and shallow optima.
FEWEST_STEPS = 8
# A step that gains fewer nats than this is at rest, whatever its noise.
NEGLIGIBLE_GAIN = 0.1
# The first sds are rescaled so many times, each time by a factor within these bounds.
RESCALINGS, RESCALING_BOUNDS = 3, (0.05, 2.5)


@dataclass(frozen=True)
class _Updated:
    gaussian: Gaussian
    stride: Stride
    loss: float
    bend: float
    learned: float
    """The nats that the moves of the model's own parameters promised."""


def step(objective: BlockObjective, state: State, options: Options) -> State:
    spent, source = objective.evaluations, generator(objective.seed, state.steps, 3)
    with torch.no_grad():
        level = state.level
        residual, loss, (state, decision, reason) = (_average if options.stochastic else _advance)(
            objective, state, options, source
        )
        if state.problem and (wall := objective.wall(state.gaussian)):
            raise ValueError(f"{wall}.")
        strikes = count_strikes(objective, state.gaussian, state.strikes, False, bool(state.converged or state.problem))
    points, evaluations = objective.sizes[level], objective.evaluations - spent
    record = StepRecord(state.steps + 1, loss, residual, points, evaluations, decision, reason)
    return replace(state, steps=record.step, record=record, strikes=strikes)


def started(objective: BlockObjective, state: State) -> State:
    """Where the model is finite, and with sds of the right order before the mean moves.

    Otherwise effects that are still too narrow would drag their scale into its funnel.
    """
    source = generator(objective.seed, state.steps, 4)
    gaussian = first_iterate(objective, state.gaussian, 0, True, state.steps == 0).gaussian
    for _ in range(RESCALINGS):
        noise = next(objective.noise(0, source, gaussian.loc))
        ahead, behind = objective.both(gaussian.at(torch.cat([noise, -noise])))[1].chunk(2)
        white = gaussian.precision.whiten(0.5 * (ahead - behind))
        factors = (noise.norm(dim=0) / white.norm(dim=0)).sqrt().nan_to_num(0.0).clamp(*RESCALING_BOUNDS)
        gaussian = Gaussian(gaussian.loc, gaussian.precision.stretched(factors))
    stride = Stride(torch.zeros_like(gaussian.loc), torch.ones_like(gaussian.loc))
    return replace(state, gaussian=gaussian, stride=stride, rung=Rung())


def _updated(objective: BlockObjective, state: State, updates: int, share: float, source: torch.Generator) -> _Updated:
    """The updates change an inner root, in the coordinates that the step's first precision whitens."""
    loc, frame, stride = state.gaussian.loc, state.gaussian.precision, replace(state.stride, trusted=0.0)
    assert isinstance(frame, BlockPrecision)
    inner, along_ridges = BlockRoot.uncorrelated(torch.ones_like(loc), frame.places), torch.zeros_like(frame.stretches)
    losses, bends, learned = [], [], 0.0

    def colour(noise: Tensor) -> Tensor:
        return frame.colour(inner.times(noise))

    def whiten(gradients: Tensor) -> Tensor:
        return inner.times(frame.whiten(gradients), transposed=True)

    for _ in range(updates):
        beat("fitting blocks")
        change, gradient, loss, lost = Change(inner), torch.zeros_like(loc), 0.0, 0
        for noise in objective.noise(state.level, source, loc):
            offsets = colour(noise)
            points = loc + torch.stack([offsets, -offsets])
            values, slopes = objective.both(points.flatten(0, 1))
            values, slopes = values.view(2, -1).mean(0), slopes.view_as(points)
            usable = (values + slopes.norm(dim=2).sum(0)).isfinite()
            if not bool(usable.all()):
                lost += int((~usable).sum())
                noise, values, points, slopes = noise[usable], values[usable], points[:, usable], slopes[:, usable]
            if len(noise):
                even, excess = slopes.mean(0), whiten(0.5 * (slopes[0] - slopes[1])) - noise
                change.add(excess, noise)
                along_ridges += ((excess @ frame.ridges.T) * (noise @ frame.ridges.T)).sum(0)
                gradient, loss = gradient + even.sum(0), loss + float(values.sum() - 0.5 * noise.square().sum())
                pair, last = mean.Pair(points[:, 0], float(values[0]), even[0]), (points, even)
        if change.count:
            entropy = state.gaussian.entropy + inner.log_det
            losses.append(loss / change.count + 0.5 * len(loc) - entropy)
            inner, gradient = change.applied(share * RATE), gradient / change.count
            white, deviation = whiten(torch.stack([gradient, last[1][0] - last[1][-1]]))
            bends.append(0.5 * float(deviation.square().mean()))
            move, stride = mean.moved(objective.both, stride, gradient, white, colour, pair, share)
            if objective.scales is not None:
                # Where other unknowns gain a lot, the loss would not notice a logarithm that runs off to overflow.
                move = move.where(~objective.scales, move.clamp(-LONGEST_LOG_MOVE, LONGEST_LOG_MOVE))
            loc = loc + move
            learned += 0.0 if objective.after_update is None else objective.after_update(last[0].flatten(0, 1))
        if lost:  # Draw back from where the model is not finite, the more so the more draws fell there.
            inner = BlockPrecision(inner).scaled(1 - 0.7 * lost / PAIRS[state.level]).root

    pairs = zip(frame.root.blocks, inner.blocks, strict=True)
    root = BlockRoot(frame.root.diagonal * inner.diagonal, [Blocks(a.places, a.roots @ b.roots) for a, b in pairs])
    rate = share * min(RATE * updates, 1) / (updates * PAIRS[state.level])
    stretched = BlockPrecision(frame.root, frame.ridges, frame.stretches * sd_factors(rate * along_ridges))
    loss, bend = (sum(each) / len(each) if each else math.inf for each in (losses, bends))
    return _Updated(Gaussian(loc, ridges.rebased(stretched, root)), stride, loss, bend, learned)


def _probed(
    objective: BlockObjective, gaussian: Gaussian, move: Tensor, rate: float, source: torch.Generator
) -> Gaussian:
    """Along the last step's whitened move, some of the grouping's spans, and some of the ridges."""
    precision, spans = gaussian.precision, objective.grouping.spans
    assert isinstance(precision, BlockPrecision)
    seeds = [precision.colour(move)]
    probed = min(PROBED, ridges.most(len(move)) + 1)
    count = max(min(NEW_DIRECTIONS, probed // 3), probed - 1 - len(precision.ridges))
    for number in torch.randperm(len(spans), generator=source, device="cpu")[:count].tolist():
        seeds.append(torch.zeros_like(move).index_fill_(0, spans[number], 1))
    known = torch.randperm(len(precision.ridges), generator=source, device="cpu")[: probed - len(seeds)].tolist()
    directions = torch.cat([precision.uncolour(torch.stack(seeds)), precision.ridges[known]])
    noise = gaussian.noise(1, source)[0]
    return Gaussian(gaussian.loc, ridges.probed(objective.both, gaussian, noise, directions, rate))


def _advance(
    objective: BlockObjective, state: State, options: Options, source: torch.Generator
) -> tuple[float, float, Decision]:
    """The residual, the loss, and what follows."""
    before, trend, share = state.gaussian, state.trend, options.lr * SLOWING**state.level
    if state.converged and objective.after_update is None:
        assert state.record is not None
        return state.record.residual, state.loss, Decision(state, "converged", "it still is")
    if trend.shift is not None:  # The probe comes first, so that the updates correct what it gets wrong.
        before = _probed(objective, before, trend.shift[0], share * PROBE_RATE, source)
    found = _updated(objective, replace(state, gaussian=before), UPDATES, share, source)
    gaussian, spans = found.gaussian, objective.grouping.spans
    assert isinstance(gaussian.precision, BlockPrecision)
    rescalings = (gaussian.precision.sd / before.precision.sd).log()
    shift = torch.stack([gaussian.precision.uncolour(gaussian.loc - before.loc), math.sqrt(2) * rescalings])
    coarse, gain = leap.coarse_move(before, gaussian, spans), 0.0
    if trend.coarse is not None:
        noise = next(objective.noise(0, source, gaussian.loc))
        gaussian, gain = leap.leapt(objective.values, gaussian, (trend.coarse, coarse), spans, noise)
    after = Trend(shift, coarse, found.loss, found.bend, trend.steps + 1)
    state = replace(state, gaussian=gaussian, stride=found.stride, trend=after, converged=False)
    error = float(shift.square().mean(1).max().sqrt()) / math.sqrt(2)  # Both ends of the step have it.
    return error, found.loss, _decide(objective, state, trend, gain + found.learned, error, options)


def _decide(
    objective: BlockObjective, state: State, before: Trend, gain: float, error: float, options: Options
) -> Decision:
    """While the loss falls by more than the noise costs, more draws would be wasted."""
    now, level = state.trend, state.level
    assert now.shift is not None
    if before.shift is None or not math.isfinite(now.loss + before.loss):
        return Decision(state, "continue", "the blocks are on their way")
    noise = 0.25 * float(now.shift.square().sum())  # In nats, if the step was all noise.
    fall = max(before.loss - now.loss, 0) + gain
    drifts = float((now.shift * before.shift).sum()) > 0
    if fall > max(NEGLIGIBLE_GAIN, 0 if drifts else 2 * noise) or (drifts and noise > NEGLIGIBLE_GAIN):
        level -= bool(level and drifts and fall > 16 * noise)
        return Decision(replace(state, rung=Rung(level)), "continue", f"the blocks still gain {fall:.2g} nats a step")
    state = replace(state, trend=replace(now, rests=error < 2 * WORST_ERROR))
    if now.steps < FEWEST_STEPS:
        return Decision(state, "continue", "the blocks may be resting on a plateau")
    wanted = options.tolerance or (ACCURACY if level < AMPLE_LEVEL else WORST_ERROR)
    noisy = f"the draws leave an error of about {error:.2g} sd"
    if error > wanted and level + 1 < len(PAIRS):
        return Decision(replace(state, rung=Rung(level + 1)), "add points", noisy)
    problem = objective.invalid(state.gaussian.loc)
    if error > WORST_ERROR:
        problem = (
            problem or f"{noisy}, since the posterior is far from Gaussian. Call refine(), which goes on from here"
        )
    if problem:
        return Decision(replace(state, problem=problem), "give up", problem)
    return Decision(replace(state, converged=True), "converged", noisy)


def _average(
    objective: BlockObjective, state: State, options: Options, source: torch.Generator
) -> tuple[float, float, Decision]:
    """On a minibatch: one update, at a rate that falls as the dense fit's does."""
    before, rate = state.gaussian, min(RATE, 2 / (state.average.count + 3)) * options.lr
    found = _updated(objective, state, 1, rate / RATE, source)
    sd = found.gaussian.precision.sd
    shift = torch.stack([(found.gaussian.loc - before.loc) / sd, (sd / before.precision.sd).log()])
    average = state.average.after(shift, rate)
    converged = average.suffices(average.error, options.closeness, 0)
    stride = replace(found.stride, velocity=torch.zeros_like(sd))  # Momentum would pass the batches' noise for drift.
    state = replace(state, gaussian=found.gaussian, stride=stride, average=average, converged=converged)
    reason = f"an average of {average.count:.0f} batches leaves an error of {average.error:.2g} sd"
    return average.error, found.loss, Decision(state, "converged" if converged else "continue", reason)
