"""Why a gap is wider on new rows than on the training rows, and by how much.

**Memory.** Training moves each row's logit against that row's own gradient, which holds its label and its
group's price. Had the row been left out, its logit would be about

    logit + leverage · (the derivative of the row's loss and penalty by its logit).

Unless the caller knows the leverages, one is fitted for all rows,
so that the trained rows look like the held-out ones. Pooling matters: a group's own held-out rows are too few
to measure its rate to a hundredth.

**Chance.** Each rate differs from its population's by sampling error. A gap is the largest of several
differences, so on average those errors widen it.
"""

import numpy as np

from ._bisection import first_true
from ._rates import Rates
from ._rows import Floats, Integers, Mask

_LARGEST_LEVERAGE = 50.0  # It flips a right decision whose logit is 3.
# Decisions are compared as sigmoids of this width: only the leverage of rows near the threshold matters.
_SOFTNESS = 0.25
_SIMULATIONS = 1000
# A smaller cell's error exceeds any useful bound, and tightening for it would only cost accuracy.
FEWEST_ROWS = 10
_TIGHTEST = 0.5  # Of the bound, for the same reason


def pulls(rates: Rates, logits: Floats, prices: Floats, emphasis: Floats) -> Floats:
    """The derivative of each row's loss and penalty by its logit.

    `prices` has each row's mean price over the run, and `emphasis` its weight in the loss.
    """
    probability = sigmoid(logits)
    loss = 0.0 if rates.labels is None else emphasis * (probability - rates.labels)
    return np.asarray(loss + prices * probability * (1 - probability))


def fitted_leverage(
    rates: Rates, logits: Floats, held_out: Mask, pull: Floats, at_threshold: Floats
) -> float:
    """The leverage under which the trained rows look like the held-out ones."""
    # They are compared within each stratum, along the pull on a row at the threshold.
    sizes = rates.stratum_sizes[rates.strata]
    held_share = np.bincount(rates.strata, held_out)[rates.strata] / sizes
    contrast = at_threshold * (held_share - held_out)

    def is_enough(leverage: float) -> bool:
        return bool(contrast @ sigmoid((logits + leverage * pull * ~held_out) / _SOFTNESS) >= 0)

    return first_true(is_enough, 0.0, _LARGEST_LEVERAGE)


def allowing_for_chance(rates: Rates, selected: Mask) -> Rates:
    """A tighter bound, such that rates which just meet it have a mean gap of `rates.bound` on new rows."""
    measured = rates.measure(selected)
    errors = np.sqrt(measured * (1 - measured) / rates.sizes) * (rates.sizes >= FEWEST_ROWS)
    noise = errors * np.random.default_rng(0).standard_normal((_SIMULATIONS, len(errors)))

    def suffices(share: float) -> bool:
        aim = rates.tightened(share)
        inside = np.concatenate([squeezed(aim, measured[f], rates.sizes[f]) for f in rates.families])
        return rates.allows(float(np.mean(rates.gaps((inside + noise).clip(1e-12, 1)))))

    return rates.tightened(first_true(suffices, 1.0, _TIGHTEST))


def squeezed(rates: Rates, measured: Floats, weights: Floats | Integers) -> Floats:
    """A family's rates, moved into the window that changes their weighted squares least."""
    if rates.is_absolute:
        return np.asarray(measured.clip(rates.fixed_top - rates.width, rates.fixed_top))
    tops = np.linspace(measured.min(), measured.max(), 101)[:, None]
    inside: Floats = measured.clip(rates.bottom(tops), tops)
    return inside[int(np.argmin(np.square(inside - measured) @ weights)), :]


def sigmoid(logits: Floats) -> Floats:
    return np.asarray((1 + np.tanh(logits / 2)) / 2)
