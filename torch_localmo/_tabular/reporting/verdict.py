"""What a run found, in sentences: the same ones lead the report and end the command's output."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from ...fairness import Certificate
from ..bound import CRITERIA, Bound
from ..dataset import Dataset
from ..reading.cells import quote
from .metrics import Estimate, Metrics

# A model is hardly better than the commoner label if it avoids less than this share of that rule's errors.
_HARDLY_BETTER = 0.1
# Who a rate is measured on.
_AMONG = {
    "selection_rate": "the rows",
    "true_positive_rate": "the truly positive rows",
    "false_positive_rate": "the truly negative rows",
}

Status = Literal["met", "open", "failed"]


class Verdict(NamedTuple):
    status: Status
    headline: str
    reasons: list[str]
    accuracy: str


def judge(
    dataset: Dataset, metrics: Mapping[str, Metrics], bound: Bound | None, certificate: Certificate | None
) -> Verdict:
    """The verdict on new rows, for which the test rows stand in. With no bound, it is about parity."""
    split, rows = _judged_split(metrics)
    shown = bound or Bound("demographic_parity", 1.0)
    gap = metrics[split].gaps[shown.criterion]
    status, headline = _headline(bound, gap, split == "test", certificate)
    reasons = []
    if certificate is not None:
        reasons.append(str(certificate))
    if certificate is not None and not certificate:
        reasons.append(
            "That was the fairest model that the run could make. The one that it saved is uncertified."
        )
        if certificate.rows_needed:
            reasons.append("Those are test rows: add rows to the table, or raise data.test_fraction.")
    if gap is not None:
        interval = f", with a 95% interval of {gap.low:.3f} to {gap.high:.3f}" if split == "test" else ""
        reasons.append(f"On the {rows}, the {shown.measure} is {gap.value:.3f}{interval}.")
        reasons.append(_extremes(metrics[split], shown.criterion, dataset.label.positive))
    return Verdict(status, headline, reasons, _accuracy(dataset, metrics))


def baseline_accuracy(dataset: Dataset) -> float:
    """Of always predicting the training rows' commoner label: on the test rows, if there are any."""
    rows = dataset.is_train if dataset.is_train.all() else ~dataset.is_train
    return float((dataset.labels[rows] == _commoner_label(dataset)).double().mean())


def accuracy_warnings(dataset: Dataset, metrics: Mapping[str, Metrics]) -> list[str]:
    split, rows = _judged_split(metrics)
    accuracy, baseline = metrics[split].overall.accuracy, baseline_accuracy(dataset)
    if accuracy is None or accuracy.value > baseline + _HARDLY_BETTER * (1 - baseline):
        return []
    return [
        f"The model is {'hardly' if accuracy.value > baseline else 'no'} better than always predicting the "
        f"commoner label: its accuracy on the {rows} is {accuracy.value:.3f}, against {baseline:.3f}. The "
        "features may say little about the label, or a bound may be too tight."
    ]


def _judged_split(metrics: Mapping[str, Metrics]) -> tuple[str, str]:
    split, name = ("test", "test") if "test" in metrics else ("train", "training")
    return split, f"{metrics[split].overall.rows:,} {name} rows"


def _commoner_label(dataset: Dataset) -> bool:
    return bool(dataset.labels[dataset.is_train].mean() > 0.5)


def _headline(
    bound: Bound | None, gap: Estimate | None, has_test_rows: bool, certificate: Certificate | None
) -> tuple[Status, str]:
    if bound is None:
        return "open", "No fairness bound was set."
    subject = f"the bound of {bound.value:g}"
    if certificate is not None:
        if certificate:
            return "met", f"On new rows, {subject} holds with {100 * certificate.confidence:g}% confidence."
        return "open", f"On new rows, no claim is made for {subject}."
    if not has_test_rows or gap is None:
        cause = "too few groups have the rate in the test rows" if has_test_rows else "there are no test rows"
        return "open", f"On new rows, {subject} cannot be judged: {cause}."
    if bound.allows(gap.low) and bound.allows(gap.high):
        return "met", f"On new rows, {subject} very likely holds."
    if not bound.allows(gap.low) and not bound.allows(gap.high):
        return "failed", f"On new rows, {subject} very likely does not hold."
    outcome = "meet" if bound.allows(gap.value) else "miss"
    return (
        "open",
        f"On new rows, {subject} may or may not hold: the test rows {outcome} it, but within chance.",
    )


def _extremes(metrics: Metrics, criterion: str, positive: str) -> str:
    """Which two groups set the gap."""
    pairs = []
    for rate in CRITERIA[criterion].rates:
        known = [(e.value, name) for name, rates in metrics.groups.items() if (e := getattr(rates, rate))]
        if len(known) >= 2:
            pairs.append((max(known)[0] - min(known)[0], max(known), min(known), rate))
    _, (high, first), (low, second), rate = max(pairs)
    return (
        f"It is set by the groups {quote(first)} and {quote(second)}: the model predicts {quote(positive)} "
        f"for {high:.1%} of {_AMONG[rate]} in the first, and {low:.1%} in the second."
    )


def _accuracy(dataset: Dataset, metrics: Mapping[str, Metrics]) -> str:
    split, rows = _judged_split(metrics)
    accuracy = metrics[split].overall.accuracy
    label = dataset.label.positive if _commoner_label(dataset) else dataset.label.negative
    return (
        f"The model is right on {accuracy.value if accuracy else 0:.1%} of the {rows}. Always predicting the "
        f"commoner label, {quote(label)}, is right on {baseline_accuracy(dataset):.1%}."
    )
