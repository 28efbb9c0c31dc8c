"""The optimizers that the `optimizer.*` keys choose among."""

from collections.abc import Mapping
from typing import Any

import torch
from torch.optim import Optimizer

from torch_localmo import LocalLMO
from torch_localmo._training.methods import Groups, Method, warmup_cosine, warmup_steps, weight_groups

from ..errors import InputError, check_choice
from .muon import MuonWithAdamW

__all__ = ["Groups", "Method", "make_method", "warmup_cosine", "warmup_steps", "weight_groups"]


def make_method(config: Mapping[str, Any], groups: Groups, steps: int) -> Method:
    """Build the method that the `optimizer.*` keys describe."""
    options = dict(config)
    name = check_choice("optimizer.name", options.pop("name"), ["localmo", "adam", "muon"])
    schedule = check_choice("optimizer.schedule", options.pop("schedule", "constant"), ["constant", "cosine"])
    try:
        optimizer = _optimizer(name, groups, options)
    except (TypeError, ValueError) as error:
        raise InputError(f"optimizer={name}: {error}") from None
    scheduler = warmup_cosine(optimizer, steps) if schedule == "cosine" else None
    return Method(optimizer, scheduler, project=() if name == "localmo" else groups)


def _optimizer(name: str, groups: Groups, options: Mapping[str, Any]) -> Optimizer:
    if name == "localmo":
        return LocalLMO([dict(group) for group in groups], **options)
    if name == "muon":
        return MuonWithAdamW(groups, **options)
    return torch.optim.AdamW([{"params": group["params"]} for group in groups], **options)
