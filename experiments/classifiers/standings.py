"""What the results of `experiment=peers` add up to: leads in accuracy, misses of the bound, and a figure."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import mean, median, stdev
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .equal_gap import Point, leads


@dataclass(frozen=True)
class Result:
    """One method at one bound. Accuracies and gaps are means over the seeds."""

    table: str
    criterion: str
    bound: float
    method: str
    test_accuracy: float
    accuracy_spread: float  # The standard deviation
    train_gap: float
    test_gap: float
    met: int  # The seeds on which the training rows meet the bound
    misses: list[float]  # By how much they exceed it on the others
    steps: int | None  # None for our own plan's
    cpu_seconds: float
    unconstrained_seconds: float
    optimizer: dict[str, Any]
    knob: Any
    point: Point
    unconstrained: Point


class _Contest(NamedTuple):
    ours: Result
    against: dict[str, list[float]]  # Our lead over each peer, on each seed
    level: dict[str, Result]  # Every method at the same bound


def verdicts(results: Sequence[Result]) -> Iterator[dict[str, Any]]:
    """At the test gap that each bound gives us, our lead over the peer that is most accurate there."""
    for ours, against, level in _contests(results):
        best = min(against, key=lambda peer: mean(against[peer]), default=None)
        cooper = level.get("cooper")
        yield {
            "table": ours.table,
            "criterion": ours.criterion,
            "bound": ours.bound,
            "test_gap": ours.test_gap,
            "test_accuracy": ours.test_accuracy,
            "best_peer": best,
            "accuracy_lead": best and mean(against[best]),
            "lead_error": best and _standard_error(against[best]),
            "spread": best and max(ours.accuracy_spread, level[best].accuracy_spread),
            "time_over_unconstrained": ours.cpu_seconds / ours.unconstrained_seconds,
            "time_over_cooper": cooper and ours.cpu_seconds / cooper.cpu_seconds,
        }


def by_table(results: Sequence[Result]) -> Iterator[dict[str, Any]]:
    """Our lead over the peer that does best over all of a table's criteria and bounds."""
    for table, entries in groupby(results, lambda result: result.table):
        contests = list(_contests(list(entries)))
        if not contests or not (peers := contests[0].against):
            continue
        # Of shape (bounds, seeds). A seed's leads share its test rows, so only seeds are independent.
        against = {peer: np.array([contest.against[peer] for contest in contests]) for peer in peers}
        best = min(against, key=lambda peer: against[peer].mean())
        yield {
            "table": table,
            "test_accuracy": mean(contest.ours.test_accuracy for contest in contests),
            "best_peer": best,
            "accuracy_lead": float(against[best].mean()),
            "lead_error": _standard_error(against[best].mean(0).tolist()),
            "worst_lead": min(float(lead.mean(1).min()) for lead in against.values()),
        }


def by_method(results: Sequence[Result]) -> Iterator[dict[str, Any]]:
    for method in dict.fromkeys(result.method for result in results):
        own = [result for result in results if result.method == method]
        misses, met = [miss for result in own for miss in result.misses], sum(result.met for result in own)
        yield {
            "method": method,
            "runs": met + len(misses),
            "met": met,
            "missed_by_under_0.005": sum(miss < 0.005 for miss in misses),
            "largest_miss": max(misses, default=None),
            "cpu_seconds": median(result.cpu_seconds for result in own),
        }


def draw(results: Sequence[Result]) -> Figure:
    """For each table and criterion: where each method's test gaps land, and our lead at an equal gap."""
    panels, methods = _panels(results), list(dict.fromkeys(result.method for result in results))
    figure = Figure(figsize=(9, (0.32 * len(methods) + 1.1) * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), 2, squeeze=False, sharey=True)
    for ((table, criterion), entries), (gaps, ahead) in zip(panels.items(), grid, strict=True):
        for number, bound in enumerate(dict.fromkeys(result.bound for result in entries)):
            own, colour = [result for result in entries if result.bound == bound], f"C{number}"
            places = [methods.index(result.method) for result in own]
            gaps.plot(
                [r.test_gap for r in own], places, "os^D"[number % 4], c=colour, label=f"bound {bound:g}"
            )
            gaps.axvline(bound, c=colour, ls="--", lw=1)
        contests = list(_contests(entries))
        for peer in contests[0].against if contests else ():
            by_seed = (100 * np.mean([contest.against[peer] for contest in contests], axis=0)).tolist()
            ahead.errorbar(
                mean(by_seed), methods.index(peer), xerr=_standard_error(by_seed), fmt="ko", capsize=3
            )
        ahead.axvline(0, c="black", lw=1)
        gaps.set(xlabel=f"{criterion.replace('_', ' ')} gap on the test rows", xlim=0)
        gaps.set_title(table, loc="left", fontweight="bold")
        ahead.set(xlabel="our lead in accuracy at an equal gap, in points")
        for axes in gaps, ahead:
            axes.grid(alpha=0.3)
    grid[0, 0].set_yticks(range(len(methods)), [method.replace("_", ", ") for method in methods])
    grid[0, 0].set_ylim(len(methods) - 0.5, -0.5)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    return figure


def spread(values: Sequence[float]) -> float:
    return stdev(values) if len(values) > 1 else 0.0


def _standard_error(values: Sequence[float]) -> float:
    return spread(values) / math.sqrt(len(values))


def _contests(results: Sequence[Result]) -> Iterator[_Contest]:
    for entries in _panels(results).values():
        curves = _curves(entries)
        own = curves.pop("localmo", [])
        for ours in (result for result in entries if result.method == "localmo"):
            against = {peer: leads(own, curve, ours.test_gap) for peer, curve in curves.items()}
            yield _Contest(ours, against, {r.method: r for r in entries if r.bound == ours.bound})


def _curves(results: Sequence[Result]) -> dict[str, list[Point]]:
    """Each method's points on one table and criterion, from the smallest gap up."""
    curves: dict[str, list[Point]] = {}
    for result in results:
        curves.setdefault(result.method, [result.unconstrained]).append(result.point)
    return {method: sorted(points) for method, points in curves.items()}


def _panels(results: Sequence[Result]) -> dict[tuple[str, str], list[Result]]:
    return {key: list(entries) for key, entries in groupby(results, lambda r: (r.table, r.criterion))}
