"""The benchmark's summaries, and its full tables."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import fmean, geometric_mean, median
from typing import Any, NamedTuple

from .contenders import MUON, TITLES, TUNED
from .results import Result

SPLITS = {"train": "training", "held_out": "held-out"}


class Table(NamedTuple):
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[object]]
    digits: str = ".3f"


def sum_up(results: Mapping[str, Result], contender: str) -> dict[str, Any]:
    """Over the tasks in which the contender took part."""
    own = [result for result in results.values() if contender in result.runs]
    excess = [result.excess(contender) for result in own]
    aside, used = (
        [r.excess(contender) for r in own if r.set_aside is is_aside] for is_aside in (True, False)
    )
    return {
        "tasks": len(own),
        "ratio": _geometric_mean(result.ratio(contender) for result in own),
        "ratio_outside_balls": _geometric_mean(r.ratio(contender) for r in own if not r.paces),
        "mean": fmean(excess),
        "median": median(excess),
        "worst": max(excess),
        "mean_development": fmean(used) if used else None,
        "mean_set_aside": fmean(aside) if aside else None,
        "mean_held_out": fmean(result.excess(contender, "held_out") for result in own),
        "divergences": sum(result.divergences(contender) for result in own),
    }


def sum_up_spectral(networks: Sequence[Result], contender: str) -> dict[str, Any]:
    """Over the networks in spectral balls. A task that never reaches tuned Adam's loss has no time."""
    reached = [result for result in networks if result.steps_to_reach(contender) is not None]
    return {
        "over_adam": _geometric_mean(r.ratio(contender) for r in networks),
        "worst_over_adam": max(r.loss(contender) / r.loss(TUNED) for r in networks),
        "over_muon": _geometric_mean(r.ratio(contender, MUON) for r in networks),
        "set_aside_over_muon": _geometric_mean(r.ratio(contender, MUON) for r in networks if r.set_aside),
        "held_out_over_adam": _geometric_mean(r.ratio(contender, TUNED, "held_out") for r in networks),
        "held_out_over_muon": _geometric_mean(r.ratio(contender, MUON, "held_out") for r in networks),
        "tasks_reached": len(reached),
        "steps_to_reach": _geometric_mean(r.steps_to_reach(contender) for r in reached),
        "time_to_reach": _geometric_mean(r.time_to_reach(contender) for r in reached),
    }


def summary_tables(summary: Mapping[str, Any], spectral: Mapping[str, Any]) -> Iterator[Table]:
    if spectral:
        losses = [
            "/ Adam",
            "Worst / Adam",
            "/ Muon",
            "Set aside / Muon",
            "Held-out / Adam",
            "Held-out / Muon",
        ]
        yield Table(
            "Networks in spectral balls: the final loss over the tuned rivals', as a geometric mean. Then "
            "the tasks that reached tuned Adam's final loss, in what share of its steps and of its time.",
            ["Optimizer", *losses, "Reached", "Steps", "Time"],
            [[TITLES[contender], *figures.values()] for contender, figures in spectral.items()],
        )
    excess = ["Mean excess", "Median", "Worst", "Development", "Set aside", "Held-out rows"]
    yield Table(
        "All tasks: the final training loss over tuned Adam's, and the excess loss.",
        ["Optimizer", "Tasks", "Ratio", "No set or a box", *excess, "Diverged runs"],
        [[TITLES[contender], *figures.values()] for contender, figures in summary.items()],
    )


def task_tables(results: Mapping[str, Result], contenders: Sequence[str]) -> Iterator[Table]:
    titles = [TITLES[contender] for contender in contenders]
    for split, words in SPLITS.items():
        yield Table(
            f"Final {words} loss, with any tuned rate, and in brackets the ratio and the excess.",
            ["Task (* set aside)", "First", *titles],
            [
                [
                    name + "*" * r.set_aside,
                    f"{r.first_loss(split):.4g}",
                    *(_cell(r, c, split) for c in contenders),
                ]
                for name, r in results.items()
            ],
        )
    for title, measure in [("steps", Result.steps_to_reach), ("Adam + SVD's time", Result.time_to_reach)]:
        rows = [
            [name, *(measure(r, c) if c in r.runs else None for c in contenders)]
            for name, r in results.items()
        ]
        if rows := [row for row in rows if any(row[1:])]:
            yield Table(
                f"The share of {title} needed to reach tuned Adam's final loss.",
                ["Task", *titles],
                rows,
                ".2f",
            )
    if convex := {name: result for name, result in results.items() if result.optimum is not None}:
        columns = [(c, "train") for c in contenders] + [("localmo", "f_star")] * ("localmo" in contenders)
        yield Table(
            "Convex tasks: the distance from the optimal loss, as a share of the first distance.",
            ["Task", *titles, "LocalLMO's f*"][: 1 + len(columns)],
            [
                [name, *(r.distance(c, what) if c in r.runs else None for c, what in columns)]
                for name, r in convex.items()
            ],
            ".1e",
        )


def _cell(result: Result, contender: str, split: str) -> str:
    if contender not in result.runs:
        return ""
    rate = f" at {result.rates[contender]}" if contender in result.rates else ""
    ratio = result.ratio(contender, TUNED, split)
    figures = f" ({'' if ratio is None else f'{ratio:.3f}, '}{result.excess(contender, split):+.3f})"
    return f"{result.loss(contender, split):.4g}{rate}{figures * (contender != TUNED)}"


def _geometric_mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value]
    return geometric_mean(known) if known else None
