"""Newton steps that make the hard decisions on the training rows meet the bound.

A cell selects between `fewest` and `most` rows if its logit of rank `fewest` is positive and the one after
rank `most` is not. Unlike a rate, a ranked logit is continuous in the weights. Each step linearises those
logits, and takes the shortest move inside the groups' sets that gives them the right signs.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._budget.newton import newton_step
from ._bisection import first_true
from ._network import Network
from ._rates import Rates
from ._rows import Floats, Integers
from ._windows import attainable_tops, cheapest_top, count_range

# No decision that the bound rests on may be closer to a tie, or another batch size could round it away.
_MARGIN = 1e-4
# A result that loses less accuracy than this is taken without trying other windows.
_CHEAP = 0.01
_STEPS = 60
_MOST_NEIGHBOURS = 256


class _Demand(NamedTuple):
    """`sign` times the mean logit of `rows` must rise by `shift` or more."""

    rows: Integers
    sign: int
    shift: float


def meet_bound(network: Network, rates: Rates, logits: Floats, emphasis: Floats) -> Floats | None:
    """Move the weights until the bound holds and return the new logits, or leave them and return None.

    `emphasis` is each row's weight in the accuracy that is to be kept.
    """
    return _cheapest_move(network, rates, logits, emphasis, 0.0, least_share=0.0)


def approach_bound(
    network: Network, rates: Rates, logits: Floats, emphasis: Floats, shifts: Floats
) -> Floats:
    """Move the weights until the logits plus `shifts` meet the bound, and return the new logits.

    This bound is an aim, not a promise. If only a model of nearly one class meets it, the weights stay.
    """
    found = _cheapest_move(network, rates, logits, emphasis, shifts, least_share=rarer_share(logits) / 2)
    return logits if found is None else found


def _cheapest_move(
    network: Network,
    rates: Rates,
    logits: Floats,
    emphasis: Floats,
    shifts: Floats | float,
    least_share: float,
) -> Floats | None:
    """Try one window after another. A result must give `least_share` of the rows the rarer decision."""
    if _holds(rates, logits + shifts):
        return logits
    # The accuracy gained by selecting each row. Without labels, the model's own belief stands in.
    gains = emphasis * (np.tanh(logits / 2) if rates.labels is None else 2.0 * rates.labels - 1)
    start, mobility = network.weights.read(), network.mobility()
    best, weights, least = None, start, math.inf
    try:
        for tops in _attempts(rates, logits + shifts, upwards=gains.sum() > 0):
            network.weights.move_to(start, project=False)
            if (found := _descend(network, rates, logits, tops, mobility, shifts)) is None:
                continue
            if rarer_share(found) < least_share:
                break  # The later windows are closer still to one class.
            if (cost := np.mean(gains * (logits + shifts > 0) - gains * (found + shifts > 0))) < least:
                best, weights, least = found, network.weights.read(), float(cost)
            if least < _CHEAP:
                break
    finally:
        network.weights.move_to(weights, project=False)
    return best


def rarer_share(logits: Floats) -> float:
    selected = float(np.mean(logits > 0))
    return min(selected, 1 - selected)


def _holds(rates: Rates, logits: Floats) -> bool:
    return rates.hold(rates.measure(logits > _MARGIN), rates.measure(logits > -_MARGIN))


def _attempts(rates: Rates, logits: Floats, upwards: bool) -> Iterator[list[Floats]]:
    """The windows open to each family: all of them, then ones ever closer to the commoner label."""
    if rates.is_absolute:
        yield [np.array([rates.fixed_top])]
        return
    tops = [attainable_tops(rates, family) for family in rates.families]
    yield tops
    selected = rates.measure(logits > 0) * rates.sizes
    centres = [selected[f].sum() / rates.sizes[f].sum() + rates.width / 2 for f in rates.families]
    end = 1.0 if upwards else rates.width
    tried = set()
    for share in (0, 0.25, 0.5, 1):
        aims = [centre + share * (end - centre) for centre in centres]
        chosen = tuple(top[np.abs(top - aim).argmin()] for top, aim in zip(tops, aims, strict=True))
        if chosen not in tried:
            tried.add(chosen)
            yield [np.array([top]) for top in chosen]
    # One decision for all. Selecting nobody gives the p% rule no ratio.
    top = (1 + rates.width) / max(rates.ratio, 1e-9) if upwards or rates.is_ratio else 0.0
    yield [np.array([top])] * len(tops)


def _descend(
    network: Network,
    rates: Rates,
    logits: Floats,
    tops: Sequence[Floats],
    mobility: Tensor,
    shifts: Floats | float,
) -> Floats | None:
    members = np.split(
        np.argsort(rates.cells, kind="stable")[-rates.sizes.sum() :], rates.sizes.cumsum()[:-1]
    )
    for step in range(_STEPS):
        # Aim just inside the window at first, and further inside after each miss.
        caution = min(0.4, 0.02 * 1.3**step)
        demands: list[_Demand] = []
        shifted = logits + shifts
        for family, candidates in zip(rates.families, tops, strict=True):
            ranked = [rows[np.argsort(-shifted[rows], kind="stable")] for rows in members[family]]
            top = cheapest_top(rates, candidates, [shifted[rows] for rows in ranked])
            for rows in ranked:
                fewest, most = map(int, count_range(rates, np.asarray(top), len(rows)))
                demands += _demands(rows, shifted[rows], fewest, min(most, len(rows)), caution)
        if not demands:
            return None
        # Short steps keep the linearisation true. They lengthen, so that confident rows are reached too.
        start, before = network.weights.read(), logits
        _newton_step(network, demands, mobility, longest=0.5 * 1.1**step)
        logits = network.logits()
        if not np.isfinite(logits).all():
            return None
        if _holds(rates, logits + shifts):
            return _shorten(network, rates, start, before, logits, shifts)
    return None


def _shorten(
    network: Network, rates: Rates, start: Tensor, before: Floats, after: Floats, shifts: Floats | float
) -> Floats:
    """Take back the part of the last step that went past the bound, since it only costs accuracy."""
    end = network.weights.read()
    share = first_true(lambda share: _holds(rates, before + share * (after - before) + shifts), 0.0, 1.0, 6)
    # The logits are only roughly linear along the step, so a longer share may be needed.
    for tried in np.linspace(share, 1, 4)[:-1] if share < 1 else ():
        network.weights.move_to(start.lerp(end, float(tried)))
        if _holds(rates, (logits := network.logits()) + shifts):
            return logits
    network.weights.move_to(end, project=False)
    return after


def _demands(rows: Integers, logits: Floats, fewest: int, most: int, caution: float) -> Iterator[_Demand]:
    """What one cell needs. Its rows come in the order of falling logits."""
    spare, selected = most - fewest, int((logits > 0).sum())
    inset = int(caution * spare)
    edges = [(1, fewest + inset - 1)] if fewest > 0 else []
    edges += [(-1, most - inset)] if most < len(rows) else []
    for sign, rank in edges:
        # The rows around the rank stand in for it, since they trade places as the weights move.
        missing = max(0, rank + 1 - selected if sign > 0 else selected - rank)
        reach = min(max(missing - 1, spare // 2), _MOST_NEIGHBOURS)
        clearance = 2 * _MARGIN + caution / len(rows)
        shift = clearance - sign * logits[rank]
        yield _Demand(rows[max(0, rank - reach) : rank + reach + 1], sign, shift)


def _newton_step(network: Network, demands: Sequence[_Demand], mobility: Tensor, longest: float) -> None:
    jacobian = torch.stack([demand.sign * network.gradient(demand.rows) for demand in demands])
    wanted = np.array([min(demand.shift, longest) for demand in demands])
    newton_step(network.weights, jacobian, wanted, mobility)
