"""The arc `z(γ) = Proj(x - min(γ, lr) D⁻¹ n)` over all of a model's blocks at once.

The feasible set is the product of the groups' sets and one γ serves them all, so the whole model
takes one Local LMO step.
"""

import math
from collections.abc import Sequence

import torch

from ._blocks import Block, Term
from ._distributed import Ranks, read_scalars
from ._search import Move
from .constraints.precision import widest_dtype


class ModelArc:
    """Creating it folds the gradients into the moments; `go_to` writes the weights.

    Args:
        ranks: The processes over which the weights are sharded, if they are.

    Attributes:
        slope: `|n|`, in the dual of the metric.
        momentum: The largest β1.
        mean_weight: The smallest share that a first moment gave this gradient.
    """

    def __init__(self, blocks: Sequence[Block], ranks: Ranks, device: torch.device, only_boxes: bool) -> None:
        self.only_boxes = only_boxes
        self._blocks, self._ranks, self._device = blocks, ranks, device
        self.slope = math.sqrt(self._totals([(block, [block.observe()]) for block in blocks])[0])
        self.momentum = max((block.settings.beta1 for block in blocks), default=0.0)
        self.mean_weight = min((block.settings.mean_weight for block in blocks), default=0.0)
        caps = [block.settings.cap for block in blocks]
        self.cap, self.lowest_cap = max(caps, default=0.0), min(caps, default=0.0)
        self.eps = torch.finfo(widest_dtype(device)).eps
        self.projections = 0
        self._terms: list[tuple[Block, tuple[Term, Term]]] = []
        self._move: Move | None = None
        self._outcome: Move | None = None

    def size(self) -> float:
        """`|x|`."""
        terms = [(block, [(block.starting_point().square().sum(), 1.0)]) for block in self._blocks]
        return math.sqrt(self._totals(terms)[0])

    def go_to(self, gamma: float) -> None:
        self.projections += 1
        self._terms = [(b, b.go_to(min(gamma, b.settings.cap))) for b in self._blocks if b.settings.cap > 0]
        self._move = None

    def settle(self) -> None:
        """End the step. Weights that did not move must end inside their sets too."""
        for block in self._blocks:
            if self.projections == 0 or block.settings.cap == 0:
                block.restore()
            block.end()
        if self._ranks.count > 1:
            self.outcome()  # It is a collective, which must not wait until one rank asks.

    def measure(self) -> Move:
        """The current move, as the search needs it. Its length may be a close upper bound."""
        if self._move is None:
            squared_length, decrease = self._totals(self._terms)
            self._move = Move(math.sqrt(max(0.0, squared_length)), decrease)
        return self._move

    @torch.no_grad()
    def outcome(self) -> Move:
        """The move at which the step ended, exactly. Ask before the next step reuses the blocks."""
        if self._outcome is None:
            terms = [
                (block, (block.squared_length(length), decrease)) for block, (length, decrease) in self._terms
            ]
            squared_length, decrease = self._totals(terms)
            self._outcome = Move(math.sqrt(squared_length), decrease)
        return self._outcome

    def _totals(self, pairs: Sequence[tuple[Block, Sequence[Term]]]) -> list[float]:
        values = iter(read_scalars([value for _, terms in pairs for value, _ in terms]))
        totals = [0.0, 0.0]
        for block, terms in pairs:
            # A part that several ranks hold must count once.
            share = block.shards / self._ranks.count
            for position, (_, factor) in enumerate(terms):
                totals[position] += next(values) * factor * share
        return self._ranks.sum(totals, self._device)
