"""The running estimate of f*."""

import math
from abc import ABC, abstractmethod
from typing import Any


class FStarEstimator(ABC):
    """Estimates the optimal loss from the losses seen so far.

    A subclass writes `update`, and keeps its state in attributes that hold plain data.
    """

    @abstractmethod
    def update(self, loss: float) -> tuple[float, float] | None:
        """Take in this step's loss, and return `(f_star, gap)`. The gap sets the radius.

        Return None while there is no evidence; the optimizer then takes a short probing step.
        """

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


class RunningEstimate(FStarEstimator):
    def __init__(self, lower_bound: float | None = None) -> None:
        self.lower_bound = lower_bound
        self.losses: list[float] = []
        self.noise = 0.0

    def update(self, loss: float) -> tuple[float, float] | None:
        self.losses.append(loss)
        k = len(self.losses)
        if k < 2:
            return None
        self.noise += ((loss - self.losses[-2]) ** 2 / 2 - self.noise) * max(0.02, 1 / (k - 1))
        w = max(1, k // 4)
        recent, before = sum(self.losses[-w:]) / w, sum(self.losses[-2 * w : -w]) / w
        gap = 2 * max(0, before - recent) + math.sqrt(2 * self.noise / w)
        return recent - gap, gap
