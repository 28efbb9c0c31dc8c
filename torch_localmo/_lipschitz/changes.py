"""Bounds on how far a value moves when the model's input moves by a distance of 1.

One number for each value would count the two halves of a split tensor as if each could move as far as the
whole. So a bound is `sqrt(Σ (gain × how far a piece moves)²)`, over pieces of splits. The input is the only
piece of the first split.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

_clock = itertools.count()


@dataclass(frozen=True, eq=False)
class Split:
    """Pieces that share no entry of `whole`, which is None for the model's input."""

    whole: "Change | None"
    time: int = field(default_factory=lambda: next(_clock))

    def piece(self, index: int) -> "Change":
        return Change({(self, index): 1.0})


@dataclass(frozen=True, eq=False)
class Change:
    gains: Mapping[tuple[Split, int], float]

    def __mul__(self, factor: float) -> "Change":
        return Change({piece: gain * factor for piece, gain in self.gains.items() if factor and gain})

    def __add__(self, other: "Change") -> "Change":
        """For a sum: `(a + b)² <= a² / t + b² / (1 - t)`, with the `t` that adds the two bounds."""
        total = self.bound + other.bound
        if total == math.inf:
            return self if self.bound == math.inf else other
        return side_by_side(part * math.sqrt(total / part.bound) for part in (self, other) if part.bound)

    @cached_property
    def bound(self) -> float:
        """The Lipschitz bound. Together the pieces of a split move no further than their whole."""
        change = self
        while change.gains:
            last = max((split for split, _ in change.gains), key=lambda split: split.time)
            gain = max(gain for (split, _), gain in change.gains.items() if split is last)
            if last.whole is None:
                return gain
            others = Change({piece: gain for piece, gain in change.gains.items() if piece[0] is not last})
            change = side_by_side([others, last.whole * gain])
        return 0.0


def side_by_side(changes: Iterable[Change]) -> Change:
    """For a concatenation, whose squared length is the sum of its parts'."""
    gains: dict[tuple[Split, int], float] = {}
    for change in changes:
        for piece, gain in change.gains.items():
            gains[piece] = math.hypot(gains.get(piece, 0.0), gain)
    return Change(gains)
