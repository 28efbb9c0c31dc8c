"""Accuracy, rates and gaps of hard decisions, with 95% confidence intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from statistics import NormalDist

import torch

from ..predictions import Predictions

ALPHA = 0.05

Count = tuple[int, int]  # Successes and trials.


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Rates:
    """A rate is None if it has no rows to be measured on."""

    rows: int
    accuracy: Estimate | None
    selection_rate: Estimate | None
    true_positive_rate: Estimate | None
    false_positive_rate: Estimate | None


@dataclass(frozen=True)
class Metrics:
    """`dataclasses.asdict` makes it JSON. A gap is None unless two groups have the rate."""

    overall: Rates
    groups: dict[str, Rates]
    # demographic_parity, equal_opportunity and equalized_odds are the largest difference between two
    # groups; disparate_impact is the smallest ratio.
    gaps: dict[str, Estimate | None]


def evaluate(predictions: Predictions) -> dict[str, Metrics]:
    """Metrics of the labelled rows of each split that has some: "train" and "test", or "new"."""
    labelled, is_train = predictions.labels >= 0, predictions.is_train
    splits = {"new": labelled} if is_train is None else {"train": is_train, "test": ~is_train}
    return {
        split: group_metrics(
            predictions.decisions[rows],
            predictions.labels[rows],
            predictions.groups[rows],
            predictions.group_names,
        )
        for split, rows in splits.items()
        if rows.any()
    }


def group_metrics(
    decisions: torch.Tensor, labels: torch.Tensor, groups: torch.Tensor, group_names: Sequence[str]
) -> Metrics:
    """Decisions and labels are 0 or 1. A row of group -1 counts only in the overall rates."""
    cells = 4 * (groups.long() + 1) + 2 * labels.long() + decisions.long()
    confusion = torch.bincount(cells, minlength=4 * (len(group_names) + 1)).reshape(-1, 4)
    counts = [_counts(*group) for group in confusion[1:].tolist()]
    selected, true_positive, false_positive = (
        [group[rate] for group in counts if group[rate][1]] for rate in (1, 2, 3)
    )
    return Metrics(
        overall=_rates(_counts(*confusion.sum(0).tolist())),
        groups={name: _rates(group) for name, group in zip(group_names, counts, strict=True)},
        gaps={
            "demographic_parity": _largest_difference(selected),
            "equal_opportunity": _largest_difference(true_positive),
            "equalized_odds": _largest_difference(true_positive, false_positive),
            "disparate_impact": _smallest_ratio(selected),
        },
    )


def wilson(successes: int, trials: int, alpha: float = ALPHA) -> Estimate:
    z = NormalDist().inv_cdf(1 - alpha / 2)
    centre = (successes + z**2 / 2) / (trials + z**2)
    half = z * math.sqrt(successes * (trials - successes) / trials + z**2 / 4) / (trials + z**2)
    low = 0.0 if successes == 0 else centre - half
    high = 1.0 if successes == trials else centre + half
    return Estimate(successes / trials, low, high)


def _counts(tn: int, fp: int, fn: int, tp: int) -> tuple[Count, Count, Count, Count]:
    rows = tn + fp + fn + tp
    return (tp + tn, rows), (tp + fp, rows), (tp, tp + fn), (fp, fp + tn)


def _rates(counts: Sequence[Count]) -> Rates:
    return Rates(counts[0][1], *(wilson(*count) if count[1] else None for count in counts))


def _pairs(*families: Sequence[Count]) -> list[tuple[Estimate, ...]]:
    """Ordered pairs of groups within each family, with intervals widened to hold for all pairs at once.

    The extreme pair is picked after seeing the data, so its own interval would be too narrow (Bonferroni).
    """
    alpha = ALPHA / max(1, sum(math.comb(len(family), 2) for family in families))
    return [pair for family in families for pair in permutations([wilson(*c, alpha) for c in family], 2)]


def _largest_difference(*families: Sequence[Count]) -> Estimate | None:
    """Newcombe's interval for each difference, from the two Wilson intervals."""
    pairs = _pairs(*families)
    if not pairs:
        return None
    return Estimate(
        max(a.value - b.value for a, b in pairs),
        max(0.0, *(a.value - b.value - math.hypot(a.value - a.low, b.high - b.value) for a, b in pairs)),
        max(a.value - b.value + math.hypot(a.high - a.value, b.value - b.low) for a, b in pairs),
    )


def _smallest_ratio(family: Sequence[Count]) -> Estimate | None:
    """The same construction on the rates' logarithms. There is no ratio if nobody is selected."""
    ratios = [_ratio(a, b) for a, b in _pairs(family) if b.value > 0]
    if not ratios:
        return None
    return Estimate(
        min(r.value for r in ratios), min(r.low for r in ratios), min(1.0, *(r.high for r in ratios))
    )


def _ratio(a: Estimate, b: Estimate) -> Estimate:
    if a.value == 0:
        return Estimate(0.0, 0.0, a.high / b.low)
    ratio = a.value / b.value
    down = math.hypot(math.log(a.value / a.low), math.log(b.high / b.value))
    up = math.hypot(math.log(a.high / a.value), math.log(b.value / b.low))
    return Estimate(ratio, ratio * math.exp(-down), ratio * math.exp(up))
