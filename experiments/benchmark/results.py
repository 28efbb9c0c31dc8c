"""One task's runs, and the figures that sum them up."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import fmean

from ..training import History
from .contenders import TUNED


def final_loss(history: History, split: str = "train") -> float:
    return math.inf if math.isnan(loss := history[-1][split]) else loss


@dataclass(frozen=True)
class Result:
    """`runs` holds each contender's histories, one for each seed."""

    runs: Mapping[str, list[History]]
    rate: float
    set_aside: bool
    optimum: float | None = None

    def loss(self, contender: str, split: str = "train") -> float:
        return fmean(final_loss(history, split) for history in self.runs[contender])

    def first_loss(self, split: str = "train") -> float:
        return fmean(history[0][split] for history in self.runs[TUNED])

    def excess(self, contender: str, split: str = "train") -> float:
        """What a contender ends above tuned Adam, as a share of what tuned Adam gained."""
        tuned = self.loss(TUNED, split)
        return (self.loss(contender, split) - tuned) / (self.first_loss(split) - tuned)

    def divergences(self, contender: str) -> int:
        """On how many seeds the training loss ended above where it began."""
        return sum(final_loss(history) > history[0]["train"] for history in self.runs[contender])

    def distance(self, contender: str, measure: str = "train") -> float:
        """The final loss, or `f_star`, less the optimum, as a share of the first gap."""
        assert self.optimum is not None
        return (self.loss(contender, measure) - self.optimum) / (self.first_loss() - self.optimum)
