"""A known population of rows, and what a classifier's decisions come to on it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_localmo._tabular.bound import CRITERIA
from torch_localmo._tabular.reading.table import Floats

_FEATURES = 12
_SIMULATIONS = 4000
_LABELS = {"selection_rate": (0, 1), "true_positive_rate": (1,), "false_positive_rate": (0,)}


class Score(NamedTuple):
    accuracy: float
    gap: float  # Or the ratio, or the worst group's rate


class Sample(NamedTuple):
    features: Tensor
    labels: Tensor
    groups: Tensor

    def score(self, selected: Tensor, criterion: str) -> Score:
        """`selected` is each row's decision, or its chance of a positive one."""
        right = torch.where(self.labels == 1, selected.double(), 1 - selected.double())
        return Score(float(right.mean()), float(_gaps(self._rates(selected, criterion)[0], criterion)))

    def forced_gap(self, selected: Tensor, criterion: str, rows: int) -> float:
        """The mean gap that sampling error alone leaves, if a sample of `rows` shows exactly equal rates."""
        rates, shares = self._rates(selected, criterion)
        common = rates.mean(axis=1, keepdims=True)
        errors = np.sqrt(common * (1 - common) / (shares * rows))
        noise = np.random.default_rng(0).standard_normal((_SIMULATIONS, *errors.shape))
        return float(_gaps((common + errors * noise).clip(1e-9, 1), criterion).mean())

    def _rates(self, selected: Tensor, criterion: str) -> tuple[Floats, Floats]:
        """For each of the criterion's rates and each group: the rate, and the share of the rows behind it."""
        groups, chances = self.groups.numpy(), selected.double().numpy()
        counted = [np.isin(self.labels.numpy(), _LABELS[rate]) for rate in CRITERIA[criterion].rates]
        sizes = np.array([np.bincount(groups, rows) for rows in counted])
        return np.array([np.bincount(groups, rows * chances) for rows in counted]) / sizes, sizes / len(
            groups
        )


def draw_rows(rows: int, groups: int, seed: int) -> Sample:
    """Normal features, of which two rise with the group. The label is a coin whose odds follow four."""
    random = torch.Generator().manual_seed(seed)
    members = torch.randint(groups, (rows,), generator=random)
    features = torch.randn(rows, _FEATURES, generator=random)
    features[:, :2] += members[:, None] / (groups - 1) - 0.5
    log_odds = features[:, :4] @ torch.tensor([1.2, 0.6, 1.0, -0.8]) - 0.3
    return Sample(features, (torch.rand(rows, generator=random) < log_odds.sigmoid()).float(), members)


def _gaps(rates: Floats, criterion: str) -> Floats:
    """Over the last two axes, which are the criterion's rates and the groups."""
    low, high, rules = rates.min(axis=-1), rates.max(axis=-1), CRITERIA[criterion]
    if rules.is_floor:
        return np.asarray((low / np.maximum(high, 1e-12) if rules.compares_groups else low).min(axis=-1))
    return np.asarray((high - low if rules.compares_groups else high).max(axis=-1))
