"""What a limit on a model's outputs needs from the optimizer that hosts it, which may be any."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.optim import Optimizer

from .._optimizer.loss.hooks import is_private
from .._optimizer.ranks import Ranks


def stepping_optimizer(optimizer: Optimizer) -> Optimizer:
    """The optimizer that steps, inside the wrappers of Accelerate, Lightning and Opacus."""
    if not isinstance(optimizer, Optimizer):
        raise TypeError(f"The first argument is the optimizer; got {type(optimizer).__name__}.")
    inner = getattr(optimizer, "original_optimizer", None) or getattr(optimizer, "optimizer", None)
    return stepping_optimizer(inner) if isinstance(inner, Optimizer) else optimizer


def trained_params(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"] if param.requires_grad]


def is_under_opacus(optimizer: Optimizer) -> bool:
    return is_private(param for group in optimizer.param_groups for param in group["params"])


def is_in_train_mode(optimizer: Optimizer) -> bool:
    """False while the model holds the average of a LocalLMO, or of a schedule-free optimizer."""
    is_evaluating = getattr(getattr(optimizer, "_run", None), "evaluating", False)
    return not is_evaluating and optimizer.param_groups[0].get("train_mode", True)


def ranks_of(optimizer: Optimizer) -> Ranks:
    return getattr(optimizer, "_ranks", Ranks())


def device_of(optimizer: Optimizer) -> torch.device:
    first: Tensor = optimizer.param_groups[0]["params"][0]
    return first.device


def sum_over_ranks(optimizer: Optimizer, values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.reshape(ranks_of(optimizer).sum(values.ravel().tolist(), device_of(optimizer)), values.shape)


def check_version(saved: Mapping[str, Any], newest: int, owner: str) -> None:
    if saved["format_version"] > newest:
        raise ValueError(
            f"This {owner}'s state has format version {saved['format_version']}, but this "
            f"torch_localmo reads versions up to {newest}. Upgrade torch_localmo."
        )
