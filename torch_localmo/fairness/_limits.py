"""A confidence limit for the gap between binomial rates, which needs no large sample.

For k selected rows of n, Clopper and Pearson's exact upper limits are the quantiles of Beta(k + 1, n - k),
and their lower limits those of Beta(k, n - k + 1). The limit for a pair of cells is a quantile of the
difference, or the ratio, of one's upper variable and the other's lower one: the melded interval of Fay,
Proschan and Brittain (2015).

The limit for the gap is the worst of the pairs' limits. That needs no correction for their number: it can
fall short of the true gap only if the limit of the one pair that truly sets the gap falls short.
The same holds for the worst of several rates, whose limits are Clopper and Pearson's own.
"""

from typing import NamedTuple

import numpy as np

from ._bisection import first_true
from ._rows import Floats

# Each density is tabulated at this many points, over this many standard deviations either way.
_POINTS, _REACH = 1000, 16


class Limit(NamedTuple):
    value: float
    higher: int  # The two cells that set it
    lower: int


class _Beta:
    """Beta(a, b) on a grid. With a = 0 it is the constant 0, and with b = 0 the constant 1."""

    def __init__(self, a: float, b: float) -> None:
        mean = a / (a + b)
        reach = max(_REACH * np.sqrt(mean * (1 - mean) / (a + b + 1)), 1e-9)
        self._edges = np.linspace(max(mean - reach, 0), min(mean + reach, 1), _POINTS + 1)
        self.points = (self._edges[1:] + self._edges[:-1]) / 2
        logs = (max(a, 1) - 1) * np.log(self.points) + (max(b, 1) - 1) * np.log1p(-self.points)
        density = np.exp(logs - logs.max())
        self.masses = density / density.sum()
        self._cumulative = np.append(0.0, self.masses.cumsum())

    def below(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, self._edges, self._cumulative))

    def quantile(self, share: float) -> float:
        return float(np.interp(share, self._cumulative, self._edges))


def gap_limit(selected: Floats, sizes: Floats, is_ratio: bool, confidence: float) -> Limit:
    """An upper limit of the largest difference between these cells' rates, or a lower one of their ratio."""
    uppers = [_Beta(k + 1, n - k) for k, n in zip(selected, sizes, strict=True)]
    lowers = [_Beta(k, n - k + 1) for k, n in zip(selected, sizes, strict=True)]
    # A pair's distance from parity is at most that of its two one-sided limits, each at half the risk.
    highs = np.array([upper.quantile((1 + confidence) / 2) for upper in uppers])[:, None]
    lows = np.array([lower.quantile((1 - confidence) / 2) for lower in lowers])
    ceilings = 1 - lows / highs if is_ratio else highs - lows
    np.fill_diagonal(ceilings, -np.inf)
    worst = Limit(-1.0, 0, 0)
    for pair in np.argsort(-ceilings, axis=None, kind="stable"):
        higher, lower = divmod(int(pair), len(sizes))
        if ceilings[higher, lower] <= worst.value:
            break
        distance = _distance(uppers[higher], lowers[lower], is_ratio, confidence)
        if distance > worst.value:
            worst = Limit(distance, higher, lower)
    return worst._replace(value=1 - worst.value) if is_ratio else worst


def rate_limit(selected: Floats, sizes: Floats, is_floor: bool, confidence: float) -> Limit:
    """A lower limit of the lowest rate, or an upper one of the highest. It names its one cell twice."""
    counts = list(zip(selected, sizes, strict=True))
    if is_floor:
        value, cell = min(
            (_Beta(k, n - k + 1).quantile(1 - confidence), i) for i, (k, n) in enumerate(counts)
        )
    else:
        value, cell = max((_Beta(k + 1, n - k).quantile(confidence), i) for i, (k, n) in enumerate(counts))
    return Limit(value, cell, cell)


def _distance(upper: _Beta, lower: _Beta, is_ratio: bool, confidence: float) -> float:
    """The quantile of `upper - lower`, or of `1 - lower / upper`."""

    def covers(distance: float) -> bool:
        highest = lower.points / (1 - distance) if is_ratio else lower.points + distance
        return bool(lower.masses @ upper.below(highest) >= confidence)

    return first_true(covers, 0.0, 1.0)
