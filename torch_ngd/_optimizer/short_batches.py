"""Weigh a very short minibatch by its size, which a closure does not tell but its autograd graph does."""

from __future__ import annotations

# A batch below this share of the usual size counts for only that share. Scaled up to the whole data set, its few
# rows would otherwise outweigh the rest of a pass. Milder differences cancel well enough, and may be padding.
SHORT = 0.25


def batch_weight(shapes: list[list[int]], usual: list[list[int]] | None) -> float:
    """From the shapes in two graphs: the first dimensions that differ are the batches' sizes."""
    if usual is None or not 0.8 * len(usual) <= len(shapes) <= 1.25 * len(usual):
        return 1.0
    own, others = ({shape[0] for shape in each if shape} for each in (shapes, usual))
    if not others - own:
        return 1.0
    # A batch as small as some fixed dimension leaves no size of its own. The least one is then the best guess.
    ratio = min(own - others or own or {1}) / min(others - own)
    return ratio if ratio < SHORT else 1.0
