"""How long a classifier trains, and which training rows it never sees."""

import hashlib
import math

import torch
from torch import Tensor

from ..dataset import Dataset, stratified_split

# On a table with noisy labels, more steps than this mostly memorise rows.
_STEPS_PER_ROOT_ROW = 3
_FEWEST_STEPS, _MOST_STEPS = 100, 1000
# Fewer held-out rows than this say more about chance than about the model.
_FEWEST_HELD_OUT = 50


def default_steps(rows: int) -> int:
    return min(max(round(_STEPS_PER_ROOT_ROW * math.sqrt(rows)), _FEWEST_STEPS), _MOST_STEPS)


def hold_out(labels: Tensor, groups: Tensor, share: float, seed: int) -> Tensor:
    """True for about this share of each group's rows of each label, or for none if they would be few."""
    held_out = torch.from_numpy(~stratified_split((2 * groups + labels.long()).numpy(), share, seed))
    return held_out if held_out.sum() >= _FEWEST_HELD_OUT else torch.zeros_like(held_out)


def digest(dataset: Dataset) -> str:
    """Tells one table from another, for checkpoints and cached trials."""
    hashed = hashlib.sha256()
    for column in dataset.features, dataset.labels, dataset.groups:
        hashed.update(column.numpy().data)
    return hashed.hexdigest()[:12]
