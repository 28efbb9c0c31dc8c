"""`experiment=benchmark`: LocalLMO's defaults against tuned Adam and against other untuned optimizers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median
from typing import Any

from tqdm import tqdm

from ..errors import check_choices, check_count
from ..run import Run
from .contenders import SCHEDULED, TITLES, TUNED
from .curves import draw_curves
from .optimum import optimal_loss
from .problems import Sources
from .results import Result
from .tasks import TASKS
from .trials import Trials

_QUICK_TASKS = ["adult_long", "recurrent", "logistic"]
_QUICK_STEPS = 150
_SPLITS = {"train": "training", "held_out": "held-out"}


def run(run: Run) -> None:
    keys = run.section("experiment")
    quick = keys["quick"]
    names = check_choices("experiment.tasks", keys["tasks"] or (_QUICK_TASKS if quick else [*TASKS]), TASKS)
    chosen = check_choices("experiment.contenders", keys["contenders"], TITLES)
    contenders = list(dict.fromkeys([TUNED, *chosen]))
    seeds = range(run.seed, run.seed + (1 if quick else check_count("experiment.seeds", keys["seeds"])))
    sources = Sources(keys["fashion_mnist"])
    cache = Path(str(keys["cache"])).expanduser() if keys["cache"] else run.folder / "runs"

    results = {}
    for name in tqdm(names, desc="tasks", disable=not run.config.trainer.progress):
        task = replace(TASKS[name], steps=_QUICK_STEPS) if quick else TASKS[name]
        results[name] = _compete(Trials(task, sources, run.device, cache / name), contenders, seeds)

    summary = {contender: _sum_up(results, contender) for contender in contenders[1:]}
    _show(run, results, contenders, summary)
    for split in _SPLITS:
        run.save_figure(f"benchmark_{split}", draw_curves(results, split))
    tasks = {name: _describe(result) for name, result in results.items()}
    headline = {f"mean_excess/{contender}": figures["mean"] for contender, figures in summary.items()}
    run.finish({"summary": summary, "tasks": tasks}, headline)


def _compete(trials: Trials, contenders: Sequence[str], seeds: range) -> Result:
    rate, task = trials.best_rate(seeds[0]), trials.task
    runs = {
        contender: [
            trials.history(contender, seed, rate if contender in SCHEDULED else None) for seed in seeds
        ]
        for contender in contenders
    }
    optimum = optimal_loss(trials.problem, task.constraint) if task.batch_size is None else None
    return Result(runs, rate, task.set_aside, optimum)


def _sum_up(results: Mapping[str, Result], contender: str) -> dict[str, Any]:
    excess = [result.excess(contender) for result in results.values()]
    aside, used = (
        [r.excess(contender) for r in results.values() if r.set_aside is is_aside]
        for is_aside in (True, False)
    )
    return {
        "mean": fmean(excess),
        "median": median(excess),
        "worst": max(excess),
        "mean_development": fmean(used) if used else None,
        "mean_set_aside": fmean(aside) if aside else None,
        "mean_held_out": fmean(result.excess(contender, "held_out") for result in results.values()),
        "divergences": sum(result.divergences(contender) for result in results.values()),
    }


def _describe(result: Result) -> dict[str, Any]:
    return {
        "tuned_rate": result.rate,
        "set_aside": result.set_aside,
        "optimum": result.optimum,
        "loss": {split: {c: result.loss(c, split) for c in result.runs} for split in _SPLITS},
        "excess": {split: {c: result.excess(c, split) for c in result.runs} for split in _SPLITS},
    }


def _show(
    run: Run, results: Mapping[str, Result], contenders: Sequence[str], summary: Mapping[str, dict[str, Any]]
) -> None:
    titles = [TITLES[contender] for contender in contenders]
    for split, words in _SPLITS.items():
        run.say(f"Final {words} loss, and in brackets the excess:")
        rows = [
            [
                name + "*" * r.set_aside,
                f"{r.first_loss(split):.4g}",
                f"{r.loss(TUNED, split):.4g} at {r.rate:g}",
            ]
            + [f"{r.loss(c, split):.4g} ({r.excess(c, split):+.3f})" for c in contenders[1:]]
            for name, r in results.items()
        ]
        run.show_table(["Task (* set aside)", "First", *titles], rows)
    if convex := {name: result for name, result in results.items() if result.optimum is not None}:
        run.say("Distance from the optimum, as a share of the first gap:")
        columns = [(c, "train") for c in contenders] + [("localmo", "f_star")] * ("localmo" in contenders)
        run.show_table(
            ["Task", *titles, "LocalLMO's f*"][: 1 + len(columns)],
            [[name, *(result.distance(*column) for column in columns)] for name, result in convex.items()],
            ".1e",
        )
    run.say("Excess training loss over all tasks:")
    run.show_table(
        [
            "Optimizer",
            "Mean",
            "Median",
            "Worst",
            "Development",
            "Set aside",
            "Held-out rows",
            "Diverged runs",
        ],
        [[TITLES[contender], *figures.values()] for contender, figures in summary.items()],
        "+.4f",
    )
