"""The Lagrange multipliers of a rate constraint, by the method of multipliers on running rates.

A cell's multiplier is kept per row, as the price of selecting that row. In that unit, and with time counted
in the cell's own rows, one set of gains serves every table and batch size.
"""

from typing import NamedTuple

import numpy as np

from ._rates import Rates
from ._rows import Floats

# A running rate remembers this many of its cell's rows, or one pass over the cell, or this many steps.
_MEMORY_ROWS = 500
_MEMORY_STEPS = 5
# The price added for a unit of violation: for good in the span of that memory, and for as long as it lasts.
_INTEGRAL_GAIN = 2.0
_PROPORTIONAL_GAIN = 2.5
# Both gains are for a rate of one half. They grow towards a rate of 0 or 1, by at most this factor.
_LARGEST_BOOST = 4.0
# No cell may pull harder than this many times the loss, even if its bound is out of reach.
_LARGEST_MULTIPLIER = 10.0


class Prices(NamedTuple):
    """One entry for each cell."""

    selected: Floats  # Running counts, whose ratio is the running rate
    seen: Floats
    settled: Floats  # The multipliers
    charged: Floats  # The multipliers plus the augmentation, which damps their swings
    paid: Floats  # The sum of `charged` over all rows drawn so far

    @classmethod
    def zero(cls, rates: Rates) -> "Prices":
        return cls(*np.zeros((5, len(rates.sizes))))


def update_prices(prices: Prices, rates: Rates, selected: Floats, seen: Floats, rows: float) -> Prices:
    """Take in one step's counts for each cell, out of `rows` rows in all."""
    shares = rates.sizes / len(rates.cells)
    # Time passes at a cell's expected pace, so a batch that lacks it is nothing special.
    pace = np.minimum(rows * shares / np.minimum(rates.sizes, _MEMORY_ROWS), 1 / _MEMORY_STEPS)
    selected, seen = (1 - pace) * prices.selected + selected, (1 - pace) * prices.seen + seen
    running = selected / np.maximum(seen, 1e-300)
    # A small cell that the features do not single out needs a high price. High prices move in proportion.
    gain = np.maximum(shares**-0.5, np.abs(prices.settled))
    limit = _LARGEST_MULTIPLIER / shares
    settled, charged = prices.settled.copy(), prices.settled.copy()
    for family in rates.families:
        cells = family.start + np.flatnonzero(seen[family])
        if len(cells) < rates.fewest_cells:
            continue
        boost = _boost(float(np.average(running[cells], weights=shares[cells])))
        for result, size in (settled, _INTEGRAL_GAIN * pace), (charged, _PROPORTIONAL_GAIN):
            result[cells] = _ascend(
                rates, settled[cells], boost * (size * gain)[cells], running[cells], shares[cells]
            )
    paid = prices.paid + rows * prices.charged
    return Prices(selected, seen, settled.clip(-limit, limit), charged.clip(-limit, limit), paid)


def _boost(rate: float) -> float:
    """Near a rate of 0 or 1, few rows are undecided: a price moves the rate less, and so does chance."""
    return 1 / max(4 * rate * (1 - rate), 1 / _LARGEST_BOOST)


def _ascend(rates: Rates, prices: Floats, size: Floats, running: Floats, shares: Floats) -> Floats:
    """A proximal step on the dual. The window settles where the pulls on its two edges balance."""
    reach = running + prices / size
    if rates.ratio == 0:
        return np.zeros_like(prices)

    def moved(top: Floats) -> tuple[Floats, Floats]:
        return size * np.maximum(reach - top, 0), size * np.minimum(reach - rates.bottom(top), 0)

    if rates.is_absolute:
        # Only the bound's own edge pulls: the other is a rate of 0 or 1.
        above, below = moved(np.asarray(rates.fixed_top))
        return below if rates.is_floor else above
    # The imbalance falls as the window rises, and is linear between these tops.
    tops = np.sort(np.concatenate([reach, (reach + rates.width) / rates.ratio]))
    above, below = moved(tops[:, None])
    above, below = moved(np.asarray(np.interp(0.0, -(above + rates.ratio * below) @ shares, tops)))
    return above + below
