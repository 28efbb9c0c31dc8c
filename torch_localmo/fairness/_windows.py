"""How many rows each cell should select for the bound to hold, at the least change of decisions."""

from collections.abc import Sequence

import numpy as np

from ._rates import ROUNDING, Rates
from ._rows import Floats, Integers

_MOST_CANDIDATES = 1000


def attainable_tops(rates: Rates, family: slice) -> Floats:
    """The tops of windows that hold a whole number of rows for every cell. A small cell leaves few."""
    sizes = np.unique(rates.sizes[family])
    tops: Floats = np.unique(np.concatenate([np.arange(size + 1) / size for size in sizes]))
    for size in sizes:
        fewest, most = count_range(rates, tops, size)
        tops = tops[fewest <= most]
    if rates.is_ratio:
        tops = tops[tops > 0]
    spaced = np.linspace(0, len(tops) - 1, min(len(tops), _MOST_CANDIDATES))
    return np.asarray(tops[spaced.round().astype(int)])


def count_range(rates: Rates, top: Floats, size: Integers | int) -> tuple[Integers, Integers]:
    """The fewest and the most rows that a cell may select."""
    fewest = np.ceil(np.maximum(rates.bottom(top) - ROUNDING / 2, 0) * size)
    return fewest.astype(np.int64), np.floor((top + ROUNDING / 2) * size).astype(np.int64)


def cheapest_top(rates: Rates, tops: Floats, ranked: Sequence[Floats]) -> float:
    """The window that flips the least confident decisions. `ranked` has each cell's logits, falling."""
    costs = np.zeros(len(tops))
    for logits in ranked:
        selected = np.count_nonzero(logits > 0)
        # |tanh(z / 2)| is the accuracy that a calibrated model expects to lose by flipping the row.
        running_cost = np.concatenate([[0.0], np.abs(np.tanh(logits / 2)).cumsum()])
        nearest = np.clip(selected, *count_range(rates, tops, len(logits)))
        costs += np.abs(running_cost[nearest] - running_cost[selected])
    return float(tops[costs.argmin()])
