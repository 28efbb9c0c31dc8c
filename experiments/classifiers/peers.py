"""experiment=peers: this package at its defaults, against tuned fairlearn, Cooper and fairret."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby, product
from pathlib import Path
from statistics import mean, stdev
from typing import Any

from matplotlib.figure import Figure
from tqdm import tqdm

from ..errors import as_list, check_choices, check_count
from ..run import Run
from ..tables import Bound
from .contenders import Trial
from .inputs import make_bound, read_hidden
from .trials import CRITERIA, EQUAL_GAP, KNOBS, Trials


@dataclass(frozen=True)
class Result:
    """One method at one bound. The figures are means over the seeds."""

    table: str
    criterion: str
    bound: float
    method: str
    test_accuracy: float
    accuracy_spread: float  # The standard deviation
    train_gap: float
    test_gap: float
    met: int  # The seeds on which the training rows meet the bound
    cpu_seconds: float
    unconstrained_seconds: float
    optimizer: dict[str, Any]
    knob: float | None


def run(run: Run) -> None:
    keys = run.section("experiment")
    seeds = range(run.seed, run.seed + check_count("experiment.seeds", keys["seeds"]))
    results = list(_compare(run, keys, seeds))
    run.show_table(
        ["table", "criterion", "bound", "method", "test accuracy", "train gap", "test gap", "met", "CPU s"],
        [
            [
                *(r.table, r.criterion, r.bound, r.method),
                f"{r.test_accuracy:.3f} ± {r.accuracy_spread:.3f}",
                *(round(r.train_gap, 3), round(r.test_gap, 3), f"{r.met}/{len(seeds)}"),
                round(r.cpu_seconds, 1),
            ]
            for r in results
        ],
    )
    verdicts = list(_verdicts(results))
    if verdicts:
        run.show_table(
            [key.replace("_", " ") for key in verdicts[0]], [list(v.values()) for v in verdicts], ".3g"
        )
    run.save_figure("peers", _draw(results))
    met = {r.method: mean(s.met / len(seeds) for s in results if s.method == r.method) for r in results}
    run.finish(
        {"seeds": len(seeds), "results": [asdict(r) for r in results], "verdicts": verdicts},
        {f"met/{method}": share for method, share in met.items()},
    )


def _compare(run: Run, keys: Mapping[str, Any], seeds: Sequence[int]) -> Iterator[Result]:
    tables = check_choices("experiment.tables", keys["tables"], ["adult", "german"])
    methods = check_choices("experiment.methods", keys["methods"], ["localmo", *KNOBS])
    bounds = [
        make_bound(criterion, value, "experiment.bounds")
        for criterion, value in product(
            check_choices("experiment.criteria", keys["criteria"], CRITERIA), as_list(keys["bounds"])
        )
    ]
    tuning = seeds[: check_count("experiment.tuning_seeds", keys["tuning_seeds"])]
    trials = Trials(keys["cache"] and Path(str(keys["cache"])).expanduser())
    trainer, optimizer, constraint = map(run.section, ("trainer", "optimizer", "constraint"))
    steps, batch_size = check_count("trainer.steps", trainer["steps"]), trainer["batch_size"]
    cases = list(product(tables, bounds, methods))
    for table, bound, method in tqdm(cases, desc="peers", disable=not trainer["progress"]):
        free = Trial("localmo", table, run.seed, read_hidden(run), steps, batch_size, optimizer, constraint)
        if method == "localmo":
            trial = replace(free, criterion=bound.criterion, bound=bound.value)
        else:
            free = trials.tune_adam(free, method, tuning)
            trial = trials.tune_knob(replace(free, method=method), bound, tuning)
        yield _summarise(trials, trial, free, bound, seeds)


def _summarise(trials: Trials, trial: Trial, free: Trial, bound: Bound, seeds: Sequence[int]) -> Result:
    outcomes = trials.outcomes(trial, seeds)
    accuracies = [outcome.test_accuracy for outcome in outcomes]
    gaps = [outcome.train_gaps[bound.criterion] for outcome in outcomes]
    return Result(
        *(trial.table, bound.criterion, bound.value, trial.method),
        test_accuracy=mean(accuracies),
        accuracy_spread=stdev(accuracies) if len(seeds) > 1 else 0.0,
        train_gap=mean(gaps),
        test_gap=mean(outcome.test_gaps[bound.criterion] for outcome in outcomes),
        met=sum(map(bound.allows, gaps)),
        cpu_seconds=mean(outcome.cpu_seconds for outcome in outcomes),
        unconstrained_seconds=mean(outcome.cpu_seconds for outcome in trials.outcomes(free, seeds)),
        optimizer=trial.optimizer,
        knob=trial.knob,
    )


def _verdicts(results: Sequence[Result]) -> Iterator[dict[str, Any]]:
    """At each bound, this package's lead over the most accurate peer at an equal gap."""
    for (table, criterion, bound), entries in groupby(results, lambda r: (r.table, r.criterion, r.bound)):
        methods = {result.method: result for result in entries}
        if (ours := methods.pop("localmo", None)) is None:
            continue
        level = [peer for peer in methods.values() if peer.train_gap <= bound + EQUAL_GAP]
        best = max(level, key=lambda peer: peer.test_accuracy, default=None)
        yield {
            "table": table,
            "criterion": criterion,
            "bound": bound,
            "best_peer": best and best.method,
            "accuracy_lead": best and ours.test_accuracy - best.test_accuracy,
            "spread": best and max(ours.accuracy_spread, best.accuracy_spread),
            "time_over_unconstrained": ours.cpu_seconds / ours.unconstrained_seconds,
        }


def _draw(results: Sequence[Result]) -> Figure:
    tables, criteria, methods = (
        list(dict.fromkeys(getattr(r, field) for r in results)) for field in ("table", "criterion", "method")
    )
    figure = Figure(figsize=(4.8 * len(criteria), 3.3 * len(tables) + 0.5), layout="constrained")
    panels = figure.subplots(len(tables), len(criteria), squeeze=False).ravel()
    for axes, (table, criterion) in zip(panels, product(tables, criteria), strict=True):
        shown = [r for r in results if (r.table, r.criterion) == (table, criterion)]
        for bound in {r.bound for r in shown}:
            axes.axvline(bound, color="0.75", linestyle=":")
        for method in methods:
            points = [(r.train_gap, r.test_accuracy, r.accuracy_spread) for r in shown if r.method == method]
            style = {"linewidth": 2.5, "zorder": 3} if method == "localmo" else {"linewidth": 1, "alpha": 0.8}
            axes.errorbar(*zip(*points, strict=True), fmt="o-", elinewidth=0.7, label=method, **style)
        axes.set(title=f"{table}, {criterion.replace('_', ' ')}", ylabel="test accuracy")
        axes.set(xlabel="training gap (the bounds are dotted)", xlim=0)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(methods))
    return figure
