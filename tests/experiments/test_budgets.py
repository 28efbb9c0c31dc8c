from dataclasses import replace

import pytest
import torch
from command import localmo

from torch_localmo.experiments.budgets import rivals, tasks
from torch_localmo.experiments.budgets.trials import Outcome, Trials


def nearest_point(_):
    """The least `(x - 2)²` with `x <= 1` is 1."""

    def evaluate(model, rows):
        x = model.bias[0]
        return (x - 2).square(), x[None]

    rows = (torch.zeros(4),)
    return tasks.Problem(lambda: torch.nn.Linear(1, 1), evaluate, rows, rows)


TASK = tasks.Task(nearest_point, [1.0], steps=100, rate=0.1, decades=0, refinements=0)


@pytest.mark.parametrize(("rival", "knob"), [*zip(rivals.RIVALS, [0.3, 0.1, 2.0, 5.0], strict=True)])
def test_each_rival_solves_a_problem_with_a_known_answer(rival, knob, tmp_path):
    [best] = Trials(replace(TASK, weight=knob, steps=200), None, tmp_path).search(rival, 0)
    assert best.outcome.values == pytest.approx([1], abs=0.1)


def test_the_search_walks_to_the_least_loss_inside_the_limit(tmp_path):
    """This stand-in ends at `x = 2 - knob / 2`, and its loss is least at a rate of 1."""
    trials = Trials(replace(TASK, decades=2, refinements=3), None, tmp_path)

    def outcome(_, rate, knob, seed):
        x = 2 - knob / 2
        return Outcome((x - 2) ** 2 + abs(rate - 1), [x], 0, [0], 0)

    trials._rival = outcome
    best = trials.search("any", 0)[0]
    assert best.rate == pytest.approx(1)
    assert 2 <= best.knob <= 2 * 10**0.125


def test_the_command_compares_with_the_best_rival_inside_the_limit(tmp_path, monkeypatch):
    monkeypatch.setitem(tasks.TASKS, "point", replace(TASK, weight=3.0))
    metrics = localmo(tmp_path, "experiment=budgets", "experiment.tasks=point", "experiment.seeds=1")
    runs, summary = metrics["tasks"]["point"], metrics["summary"]["Budget, LocalLMO"]
    best = min(run["loss"] for rival in rivals.RIVALS for run in runs[rival] if run["values"][0] <= 1)
    assert summary["share_within_limits"] == 1
    assert summary["mean_loss_ratio"] == pytest.approx(runs["Budget, LocalLMO"][0]["loss"] / best)
    assert (tmp_path / "budgets.png").exists()
