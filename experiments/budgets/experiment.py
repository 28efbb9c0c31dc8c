"""`experiment=budgets`: each task under an untuned `Budget`, and under each rival at its best rates."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean, median
from typing import NamedTuple

from matplotlib.figure import Figure

from ..errors import check_choices, check_count
from ..run import Run
from .rivals import RIVALS
from .tasks import TASKS, Task
from .trials import Outcome, Trials, Tuned, excess

LOCALMO, ADAM = "Budget, LocalLMO", "Budget, Adam"
_TIMED_RIVAL = "Cooper, PI"


class Result(NamedTuple):
    task: Task
    searches: dict[str, list[Tuned]]  # Each rival's runs, from its best
    ours: dict[str, list[Outcome]]  # A run for each seed
    coopers_seconds: list[float]  # Of a run beside each seed's, so that the machine is equally busy

    def rivals_loss(self, rival: str) -> float:
        return self.loss_within(self.searches[rival][0].outcome)

    def loss_within(self, outcome: Outcome) -> float:
        return outcome.loss if excess(outcome.values, self.task) <= 0 else math.inf

    @property
    def best_loss(self) -> float:
        return min(map(self.rivals_loss, self.searches))

    def ratio(self, contender: str) -> float:
        """The median over the seeds, over the best of all the rivals' runs that end within the limits."""
        return median(map(self.loss_within, self.ours[contender])) / self.best_loss

    def time_ratio(self, contender: str) -> float:
        pairs = zip(self.ours[contender], self.coopers_seconds, strict=True)
        return median(outcome.seconds / seconds for outcome, seconds in pairs)


def run(run: Run) -> None:
    keys = run.section("experiment")
    names = list(TASKS) if keys["tasks"] is None else check_choices("experiment.tasks", keys["tasks"], TASKS)
    seeds = range(run.seed, run.seed + check_count("experiment.seeds", keys["seeds"]))
    folder = run.folder / "runs" if keys["cache"] is None else Path(str(keys["cache"])).expanduser()
    results = {}
    for name in names:
        task = TASKS[name]
        if keys["steps"] is not None:
            task = replace(task, steps=check_count("experiment.steps", keys["steps"]))
        run.say(f"Running {name}")
        results[name] = _compare(Trials(task, keys["fashion_mnist"], folder / name), seeds[: task.most_seeds])

    tables = [_losses(results), _limits_and_times(results)]
    for caption, headers, rows, digits in tables:
        run.say(caption)
        run.show_table(headers, rows, digits)
    run.save_tables("budgets", tables)
    run.save_figure("budgets", _draw(results))
    summary = {contender: _summary(results, contender) for contender in (LOCALMO, ADAM)}
    run.show_table(["", *summary[LOCALMO]], [[name, *row.values()] for name, row in summary.items()], ".3g")
    run.finish({"summary": summary, "tasks": {n: _record(r) for n, r in results.items()}}, summary[LOCALMO])


def _compare(trials: Trials, seeds: range) -> Result:
    result = Result(trials.task, {r: trials.search(r, seeds[0]) for r in RIVALS}, {LOCALMO: [], ADAM: []}, [])
    # Adam takes the best rival's rate, so that only the budget differs from that run.
    adams_rate, timed = (
        result.searches[min(RIVALS, key=result.rivals_loss)][0].rate,
        result.searches[_TIMED_RIVAL][0],
    )
    for seed in seeds:
        result.ours[LOCALMO].append(trials.budget(None, seed))
        result.ours[ADAM].append(trials.budget(adams_rate, seed))
        result.coopers_seconds.append(trials.seconds_of(_TIMED_RIVAL, timed, seed))
    return result


def _summary(results: dict[str, Result], contender: str) -> dict[str, float]:
    runs = [result.loss_within(outcome) for result in results.values() for outcome in result.ours[contender]]
    ratios = [result.ratio(contender) for result in results.values() if result.best_loss < math.inf]
    return {
        "share_within_limits": sum(map(math.isfinite, runs)) / len(runs),
        "mean_loss_ratio": geometric_mean(ratios) if ratios and min(ratios) > 0 else math.nan,
        "worst_loss_ratio": max(ratios, default=math.nan),
        "mean_time_ratio": geometric_mean(result.time_ratio(contender) for result in results.values()),
    }


def _record(result: Result) -> dict[str, object]:
    rivals = {
        rival: [{"rate": rate, "knob": knob, **outcome._asdict()} for rate, knob, outcome in search]
        for rival, search in result.searches.items()
    }
    ours = {contender: [outcome._asdict() for outcome in runs] for contender, runs in result.ours.items()}
    return {"limits": result.task.limits, "set_aside": result.task.set_aside, **ours, **rivals}


Table = tuple[str, list[str], list[list[object]], str]


def _table(
    caption: str, headers: list[str], results: dict[str, Result], row: Callable[[Result], list[str]]
) -> Table:
    rows: list[list[object]] = [[name + "*" * r.task.set_aside, *row(r)] for name, r in results.items()]
    return caption, ["Task", *headers], rows, ".3g"


def _losses(results: dict[str, Result]) -> Table:
    def row(result: Result) -> list[str]:
        ratios = [
            *map(result.ratio, result.ours),
            *(result.rivals_loss(r) / result.best_loss for r in RIVALS),
        ]
        return [f"{result.best_loss:.3g}", *(f"{x:.2f}" if math.isfinite(x) else "over" for x in ratios)]

    caption = "The training loss over the best rival's. A star marks the tasks that were set aside."
    return _table(caption, ["Best rival's loss", LOCALMO, ADAM, *RIVALS], results, row)


def _limits_and_times(results: dict[str, Result]) -> Table:
    def row(result: Result) -> list[str]:
        task, ours = result.task, result.ours[LOCALMO]
        best = result.searches[min(RIVALS, key=result.rivals_loss)][0].outcome
        shares = [
            median(excess(outcome.values, task) for outcome in ours),
            median(excess(outcome.held_out_values, task) for outcome in ours),
            excess(best.held_out_values, task),
        ]
        return [*(f"{share:+.1%}" for share in shares), *(f"{result.time_ratio(c):.2f}" for c in result.ours)]

    caption = "How far the worst value is over its limit, and the time over that of one run of Cooper's."
    headers = ["Training rows", "Held-out rows", "Best rival, held-out rows", "Time, LocalLMO", "Time, Adam"]
    return _table(caption, headers, results, row)


def _draw(results: dict[str, Result]) -> Figure:
    """Every run of the rivals' searches as a dot, beside ours. Runs far off are drawn at the edge."""
    columns = min(3, len(results))
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(3.1 * columns + 0.4, 2.3 * rows + 0.8), layout="constrained")
    for place, (name, result) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        series = [
            (
                "A run in a rival's search",
                [t.outcome for s in result.searches.values() for t in s],
                ".",
                "0.6",
                30,
            ),
            (ADAM, result.ours[ADAM], "D", "tab:orange", 25),
            (LOCALMO, result.ours[LOCALMO], "*", "tab:blue", 110),
        ]
        for label, outcomes, marker, colour, size in series:
            across = [min(max(100 * excess(outcome.values, result.task), -50), 50) for outcome in outcomes]
            up = [min(max(outcome.loss / result.best_loss, 0.25), 2) for outcome in outcomes]
            axes.scatter(across, up, size, colour, marker=marker, label=label if place == 1 else None)
        axes.axvspan(0, 55, color="tab:red", alpha=0.07, linewidth=0)
        axes.axhline(1, color="0.3", linewidth=0.6)
        axes.set(title=name, xlim=(-55, 55), ylim=(0.15, 2.1))
    figure.supxlabel(
        "The worst value's excess over its limit, in percent. Shaded runs miss the limit.", size=10
    )
    figure.supylabel("Training loss over the best rival's", size=10)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
