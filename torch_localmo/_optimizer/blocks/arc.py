"""The arc `z(γ) = Proj(x - min(γ, lr) u)` over all of a model's blocks at once.

The feasible set is the product of the groups' sets and one γ serves them all, so the whole model
takes one Local LMO step.
"""

import math
from collections.abc import Sequence

import torch

from ..._geometry import Term
from ..._geometry.arc import Measured
from ..._method.search import Move
from ...constraints._numerics.precision import widest_dtype
from ..ranks import Ranks, read_scalars
from .block import Stepper

# Where a set waits for the device anyway, a search may measure this many points. Elsewhere it measures
# one, which keeps a step to three round trips.
_TRIES = 3


class BlockArc:
    """The `ModelArc` of the method. Creating it folds the gradients into the state.

    Args:
        ranks: The processes among which the work is divided, if it is.
        waits: Whether some set of the optimizer waits for the device.
    """

    def __init__(self, blocks: Sequence[Stepper], ranks: Ranks, device: torch.device, waits: bool) -> None:
        self._blocks, self._ranks, self._device = blocks, ranks, device
        slopes = [(block, term) for block in blocks if (term := block.observe()) is not None]
        reports = [
            (b, [(value, factor), (value, factor * b.geometry.normalized)]) for b, (value, factor) in slopes
        ]
        squared_slope, normalized = self._totals(reports, 2)
        self.slope = math.sqrt(max(0.0, squared_slope))
        self.normalized_share = min(1.0, max(0.0, normalized / squared_slope)) if squared_slope > 0 else 0.0
        self.momentum = max((block.coefficients.beta1 for block in blocks), default=0.0)
        self.newest_share = min((block.coefficients.newest_share for block in blocks), default=0.0)
        caps = [block.cap for block in blocks]
        self.cap, self.lowest_cap = max(caps, default=0.0), min(caps, default=0.0)
        self.precision = torch.finfo(widest_dtype(device)).eps
        self.tries = _TRIES if waits else 1
        self.projections = 0
        self._moved: list[tuple[Stepper, Measured]] = []
        self._move: Move | None = None
        self._outcome: Move | None = None

    def size(self) -> float:
        squares = [(block, [term]) for block in self._blocks if (term := block.squared_size()) is not None]
        return math.sqrt(self._totals(squares, 1)[0])

    def go_to(self, gamma: float) -> None:
        self.projections += 1
        # Each pass starts where the last one ended, with blocks that are still in the cache.
        moves = [(b, b.go_to(min(gamma, b.cap))) for b in reversed(self._blocks) if b.cap > 0][::-1]
        self._moved, self._move = [(block, move) for block, move in moves if move is not None], None

    def measure(self) -> Move:
        """The current move, as the search needs it. Its length may be a close upper bound."""
        if self._move is None:
            self._move = self._total_move(self._moved)
        return self._move

    def end(self) -> None:
        """End the step. Weights that did not move must end inside their sets too."""
        for block in self._blocks:
            if self.projections == 0 or block.cap == 0:
                block.stay()
        for block in self._blocks:
            block.end()
        if self._ranks.count > 1:
            self.outcome()  # It is a collective, which must not wait until one rank asks.

    @torch.no_grad()
    def outcome(self) -> Move:
        """The move at which the step ended, exactly. Ask before the next step reuses the blocks."""
        if self._outcome is None:
            self._outcome = self._total_move([(block, block.exactly(move)) for block, move in self._moved])
        return self._outcome

    def _total_move(self, moved: Sequence[tuple[Stepper, Measured]]) -> Move:
        squared_length, decrease = self._totals(moved, 2)
        return Move(math.sqrt(max(0.0, squared_length)), decrease)

    def _totals(self, reports: Sequence[tuple[Stepper, Sequence[Term]]], width: int) -> list[float]:
        """Add up the blocks' terms, in one round trip to the device and one collective."""
        values = iter(read_scalars([value for _, terms in reports for value, _ in terms]))
        totals, count = [0.0] * width, self._ranks.count
        for block, terms in reports:
            # A part that several ranks hold must count once.
            share = 1.0 if block.shards is None else block.shards / count
            for position, (_, factor) in enumerate(terms):
                totals[position] += next(values) * factor * share
        return self._ranks.sum(totals, self._device)
