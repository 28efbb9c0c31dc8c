"""What `lr` is when the script gave none: a wide cap on the Polyak step, or Adam's rate for a fixed step.

A group's `"default_lr"` holds the value that LocalLMO put into its `"lr"`, or None if the script gave one.
"""

import math
from collections.abc import Sequence

from torch.optim.lr_scheduler import LRScheduler

from .state import Group
from .surroundings import live_instances

DEFAULT_CAP = 3e-2
DEFAULT_RATE = 1e-3


def use_default(groups: Sequence[Group], default: float) -> None:
    """Change the default, as if the groups and their schedules had begun with it."""
    changing = [group for group in groups if group["default_lr"] not in (None, default)]
    schedulers = live_instances(LRScheduler) if any("initial_lr" in group for group in changing) else []
    for group in changing:
        old = group["default_lr"]
        group["default_lr"] = default if group.get("initial_lr", group["lr"]) == old else None
        if group["default_lr"] is None:
            continue
        scheduled = [rate for scheduler in schedulers for rate in _rebase(scheduler, group, default)]
        # A rate that the script wrote over its scheduler's stays as it is.
        if group["lr"] in (old, *scheduled):
            group["lr"] = group["lr"] / old * default
        if "initial_lr" in group:
            group["initial_lr"] = default


def _rebase(scheduler: LRScheduler, group: Group, default: float) -> list[float]:
    """Replace a scheduler's own copy of the group's first rate. Returns the rates that it last wrote."""
    written = []
    for index, own in enumerate(getattr(getattr(scheduler, "optimizer", None), "param_groups", ())):
        if own is group and index < len(getattr(scheduler, "base_lrs", ())):
            scheduler.base_lrs[index] = default
            written.append(float(scheduler.get_last_lr()[index]))
    return written


def at_fixed_rates(groups: Sequence[Group]) -> list[Group]:
    """The groups as a fixed step sees them."""
    use_default(groups, DEFAULT_RATE)
    return [{**g, "polyak": False, "lr": DEFAULT_RATE if g["lr"] == math.inf else g["lr"]} for g in groups]
