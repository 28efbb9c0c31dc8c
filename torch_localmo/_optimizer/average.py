"""An average of the weights. The sets are convex, so it lies inside them too.

Each parameter's state holds the `"average"` of its `"averaged"` iterates. In eval mode the model holds that
average, and the state holds the `"last"` iterate.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._warnings import warn
from ..constraints._numerics.precision import widen, working_dtype
from ..constraints.storing import nearest_stored_point
from .gradients import real
from .ranks.shards import local, own_part, whole
from .state import Group, State
from .surroundings import modules_around

# The k-th iterate gets the share 9 / (k + 8). So the average spans about the last ninth of any run.
_POWER = 8


def fold_in(groups: Sequence[Group], state: State) -> None:
    """Add the weights that have just taken a step."""
    by_count: dict[int, list[tuple[Tensor, Tensor]]] = {}
    for param in (param for group in groups for param in group["params"]):
        if param.grad is not None and param.requires_grad and "average" in (record := state.get(param, {})):
            record["averaged"] += 1
            pair = local(record["average"]), local(real(param))
            by_count.setdefault(record["averaged"], []).append(pair)
    for count, pairs in by_count.items():
        share = (_POWER + 1) / (count + _POWER)
        for average, weights in pairs:
            average.lerp_(widen(weights), share)


def put_in(groups: Sequence[Group], state: State) -> None:
    """Give the model the average. If a projection fails, no weight changes."""
    for param, record, inside in [(p, r, _inside(p, r, group)) for p, r, group in _averaged(groups, state)]:
        record["last"] = param.detach().to(working_dtype(param.dtype), copy=True)
        local(param).copy_(inside)


def take_out(groups: Sequence[Group], state: State) -> None:
    """Give the model back its last iterate. Weights that were written meanwhile become the average."""
    for param, record, group in _averaged(groups, state):
        # Compared whole, so that all ranks agree on whether to project.
        shown = whole(param)
        if not torch.equal(shown, whole(record["average"]).to(shown)) and not torch.equal(
            shown, _whole_inside(param, record, group).to(shown)
        ):
            local(record["average"]).copy_(local(param))
        local(param).copy_(local(record.pop("last")))


def with_last_iterate(record: dict[str, Any], param: Tensor) -> dict[str, Any]:
    """A record to save. It has the same entries in both modes, as distributed checkpoints demand."""
    if "average" not in record or "last" in record:
        return record
    weights = real(param).detach()
    return {**record, "last": weights.to(working_dtype(weights.dtype), copy=True)}


def warn_of_batch_norms(params: Sequence[Tensor]) -> None:
    layers = (layer for model in modules_around(params, nn.Module) for layer in model.children())
    if any(
        isinstance(layer, nn.modules.batchnorm._NormBase) and layer.track_running_stats for layer in layers
    ):
        warn(
            "The model now holds LocalLMO's average, but its batch norms' statistics are those of the last "
            "iterate. Refresh them: optimizer.eval(lambda: torch.optim.swa_utils.update_bn(loader, model))."
        )


def _averaged(groups: Sequence[Group], state: State) -> Iterator[tuple[Tensor, dict[str, Any], Group]]:
    for group in groups:
        for param in group["params"]:
            if (record := state.get(param, {})).get("averaged"):
                yield real(param), record, group


def _whole_inside(param: Tensor, record: dict[str, Any], group: Group) -> Tensor:
    """Rounding errors, or a radius that has shrunk, may have left the average outside."""
    average = whole(record["average"])
    if (constraint := group["constraint"]) is None:
        return average
    return nearest_stored_point(constraint, average, param.dtype, roughly=True)


def _inside(param: Tensor, record: dict[str, Any], group: Group) -> Tensor:
    return own_part(_whole_inside(param, record, group), param)
