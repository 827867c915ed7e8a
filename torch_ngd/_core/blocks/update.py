"""The paper's update of the precision, on blocks, from a few draws.

With x = μ + Sε and the whitened gradient w = Sᵀ∇φ(x), Stein's identity makes G = E[(w − ε)εᵀ] the relative change
that the precision needs. Subtracting ε removes the noise as q nears the target. So few draws may make I + ρG
indefinite, so the precision is multiplied by I + ρG + ½(ρG)², which never is (Lin, Schmidt and Khan, 2020).
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..algebra.blocks import BlockRoot, Blocks

# ρG is cut back to this size, since one draw on an exponential wall would otherwise collapse the Gaussian.
LARGEST_CHANGE = 4.0


class Change:
    """Sums G over draws, on the blocks of a root."""

    def __init__(self, root: BlockRoot) -> None:
        self.root, self.count = root, 0
        self._diagonal = torch.zeros_like(root.diagonal)
        self._blocks = [torch.zeros_like(blocks.roots) for blocks in root.blocks]

    def add(self, excess: Tensor, noise: Tensor) -> None:
        """`excess` is w − ε, with a row for each draw."""
        self.count += len(noise)
        self._diagonal += (excess * noise).sum(0)
        for total, blocks in zip(self._blocks, self.root.blocks, strict=True):
            total += torch.einsum("rib,rjb->bij", blocks.gather(excess), blocks.gather(noise))

    def applied(self, rate: float) -> BlockRoot:
        blocks = []
        for total, old in zip(self._blocks, self.root.blocks, strict=True):
            change = (0.5 * rate / self.count) * (total + total.mT)
            change *= (LARGEST_CHANGE / change.flatten(1).norm(dim=1)).clamp(max=1)[:, None, None]
            factor = torch.baddbmm(change, change, change, alpha=0.5)
            factor.diagonal(0, 1, 2).add_(1)
            upper = torch.linalg.cholesky_ex(factor, upper=True).L
            blocks.append(Blocks(old.places, torch.linalg.solve_triangular(upper, old.roots, upper=True, left=False)))
        return BlockRoot(self.root.diagonal * sd_factors(rate / self.count * self._diagonal), blocks)


def sd_factors(changes: Tensor) -> Tensor:
    """What each of these scalar ρG multiplies its sd by."""
    changes = changes.clamp(-1, LARGEST_CHANGE)
    return (1 + changes + 0.5 * changes**2).rsqrt()
