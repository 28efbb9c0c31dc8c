"""Running one task, and searching for a rival's best rates."""

import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from torch_localmo import BoundNotMetError
from torch_localmo._training.batches import Batches

from ..files import write_json
from ..run import seed_everything
from .ours import train_with_budget
from .rivals import RIVALS
from .tasks import Problem, Rows, Task, in_parts


class Outcome(NamedTuple):
    """Of one run. The loss and the values are on all training rows."""

    loss: float
    values: list[float]
    held_out_loss: float
    held_out_values: list[float]
    seconds: float


class Tuned(NamedTuple):
    rate: float
    knob: float
    outcome: Outcome


def excess(values: list[float], task: Task) -> float:
    """By what share of its limit the worst value is over it. Negative if all are within."""
    shares = [(value - limit) / abs(limit) for value, limit in zip(values, task.limits, strict=True)]
    return max(shares) if all(map(math.isfinite, shares)) else math.inf


class Trials:
    """The runs of one task. Each is kept as a file in `folder`, and is not repeated."""

    def __init__(self, task: Task, fashion_mnist: str | None, folder: Path) -> None:
        self.task, self._fashion_mnist, self._folder = task, fashion_mnist, folder

    @cached_property
    def problem(self) -> Problem:
        seed_everything(0)
        return self.task.build(self._fashion_mnist)

    def run(self, train: Callable[[nn.Module, Iterator[Rows]], object], seed: int) -> Outcome:
        task, rows = self.task, self.problem.train
        seed_everything(seed)
        model, order = self.problem.make_model(), Batches(len(rows[0]), task.batch_size, seed)
        start = time.process_time()
        train(model, (tuple(column[order[step]] for column in rows) for step in range(task.steps)))
        seconds = time.process_time() - start
        return Outcome(*self._measure(model, rows), *self._measure(model, self.problem.held_out), seconds)

    def budget(self, adams_rate: float | None, seed: int) -> Outcome:
        def train(model: nn.Module, batches: Iterator[Rows]) -> None:
            with suppress(BoundNotMetError):  # The values then show that the run missed its limit.
                train_with_budget(self.task, self.problem, model, batches, adams_rate)

        host = "localmo" if adams_rate is None else f"adam_rate{adams_rate:.3g}"
        return self._kept(f"budget_{host}-steps{self.task.steps}", train, seed)

    def seconds_of(self, rival: str, tuned: Tuned, seed: int) -> float:
        return self._rival(rival, tuned.rate, tuned.knob, seed, "timed_").seconds

    def search(self, rival: str, seed: int) -> list[Tuned]:
        """All runs of a search, from the best: the least loss within the limits, or else the least excess.

        It sweeps the knob by decades. Then it tries the neighbours of the best run, in both the primal rate
        and the knob, until none is better, and does so again at ever finer steps of the knob.
        """
        task, tried = self.task, dict[tuple[float, float], Tuned]()

        def rank(point: tuple[float, float]) -> tuple[float, float]:
            if point not in tried:
                rate, knob = task.rate * 10 ** point[0], task.weight * 10 ** point[1]
                tried[point] = Tuned(rate, knob, self._rival(rival, rate, knob, seed))
            outcome = tried[point].outcome
            return max(0.0, excess(outcome.values, task)), outcome.loss

        best = min(((0.0, float(power)) for power in range(-task.decades, task.decades + 1)), key=rank)
        for step in (0.5**level for level in range(1, task.refinements + 1)):
            for _ in range(task.most_moves):
                rate, knob = start = best
                best = min(best, (rate, knob - step), (rate, knob + step), key=rank)
                best = min(best, (rate - 0.5, best[1]), (rate + 0.5, best[1]), key=rank)
                if best == start:
                    break
        return [tried[point] for point in sorted(tried, key=rank)]

    def _rival(self, rival: str, rate: float, knob: float, seed: int, prefix: str = "") -> Outcome:
        def train(model: nn.Module, batches: Iterator[Rows]) -> None:
            RIVALS[rival](self.task, self.problem, model, batches, rate, knob)

        name = prefix + "_".join(rival.replace(",", "").lower().split())
        return self._kept(f"{name}-steps{self.task.steps}-rate{rate:.3g}-knob{knob:.3g}", train, seed)

    def _kept(self, name: str, train: Callable[[nn.Module, Iterator[Rows]], None], seed: int) -> Outcome:
        if not (path := self._folder / f"{name}-seed{seed}.json").exists():
            write_json(path, self.run(train, seed))
        return Outcome(*json.loads(path.read_text()))

    @torch.no_grad()
    def _measure(self, model: nn.Module, rows: Rows) -> tuple[float, list[float]]:
        """The parts are of one size, so the mean of their means is that of all rows."""
        parts = [self.problem.evaluate(model.eval(), part) for part in in_parts(rows, self.task.rows_at_once)]
        loss, values = (torch.stack(column).double().mean(0) for column in zip(*parts, strict=True))
        return float(loss), values.tolist()
