"""The optimizer's state as plain data.

Everything that is not a parameter's own state travels inside the first parameter group, the one
place that `torch.load(weights_only=True)`, `torch.distributed.checkpoint` and Accelerate all keep.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._estimate import FStarEstimator, LevelEstimate, RunningEstimate
from ._layout import Group
from .constraints import Constraint, available_constraints, make_constraint
from .constraints.precision import working_dtype
from .constraints.registry import describe

FORMAT_VERSION = 1

# Live groups carry these too, because a flattened distributed checkpoint restores only their keys.
SAVED_KEYS = {"format_version": FORMAT_VERSION, "run": None}
_OWN_ESTIMATORS: dict[str, type[FStarEstimator]] = {c.__name__: c for c in (RunningEstimate, LevelEstimate)}


def encode_groups(groups: Sequence[Group], run: dict[str, Any]) -> list[Group]:
    encoded = [{**group, "constraint": _encode_set(group["constraint"]), **SAVED_KEYS} for group in groups]
    # As one string, since a distributed checkpoint restores only the entries that a new optimizer has too.
    try:
        encoded[0]["run"] = json.dumps(run)
    except TypeError as error:
        raise TypeError(
            f"An estimator's state_dict may hold only numbers, strings, lists and dicts. {error}."
        ) from None
    return encoded


class Decoded(NamedTuple):
    groups: list[Group]
    state: dict[Tensor, dict[str, Any]]
    run: dict[str, Any]
    estimator: FStarEstimator


def decode(state_dict: dict[str, Any], live: Sequence[Group], estimator: FStarEstimator) -> Decoded:
    """Unpack a saved state, or refuse it if it does not fit the optimizer whose groups are `live`."""
    groups, run = _decode_groups(state_dict.get("param_groups", []), live)
    saved, state = run.pop("estimator"), _decode_state(state_dict, live)
    if saved["class"] != type(estimator).__name__:
        if saved["class"] not in _OWN_ESTIMATORS or type(estimator) not in _OWN_ESTIMATORS.values():
            raise ValueError(f"The state was saved with estimator={saved['class']}(...). Pass the same.")
        estimator = _OWN_ESTIMATORS[saved["class"]]()
    estimator.load_state_dict(saved["state"])
    return Decoded(groups, state, run, estimator)


def _decode_groups(saved: Sequence[Group], live: Sequence[Group]) -> tuple[list[Group], dict[str, Any]]:
    """The groups with their sets rebuilt, and the run's state."""
    version = saved[0].get("format_version") if saved else None
    if version is None:
        raise ValueError(
            "This state was not saved by LocalLMO. Load only the weights, and start a new optimizer."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This optimizer state has format version {version}, but this torch_localmo reads versions up to "
            f"{FORMAT_VERSION}. Upgrade torch_localmo."
        )
    sizes = [[len(group["params"]) for group in groups] for groups in (saved, live)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"The state's groups hold {sizes[0]} parameters and this optimizer's {sizes[1]}. "
            "Build the optimizer as it was built for the saved run."
        )
    groups = [
        {**group, "constraint": _decode_set(group["constraint"], own["constraint"]), **SAVED_KEYS}
        for group, own in zip(saved, live, strict=True)
    ]
    return groups, json.loads(saved[0]["run"])


def _decode_state(state_dict: dict[str, Any], live: Sequence[Group]) -> dict[Tensor, dict[str, Any]]:
    """Copy each parameter's state. torch's own loader would alias it, and round it to 16-bit weights."""
    state = {}
    for saved, own in zip(state_dict["param_groups"], live, strict=True):
        for key, param in zip(saved["params"], own["params"], strict=True):
            if (record := state_dict["state"].get(key)) is None:
                continue
            if "exp_avg" in record and record["exp_avg"].shape != param.shape:
                raise ValueError(
                    f"The state of parameter {key} has shape {tuple(record['exp_avg'].shape)}, but the "
                    f"parameter has {tuple(param.shape)}. Build the model as for the saved run."
                )
            place = param.device, working_dtype(param.dtype)
            state[param] = {
                k: v.to(*place, copy=True) if isinstance(v, Tensor) else v for k, v in record.items()
            }
    return state


def _encode_set(constraint: Constraint | None) -> dict[str, Any] | None:
    if constraint is None:
        return None
    return describe(constraint) or {"name": None, "class": type(constraint).__name__}


def _decode_set(saved: dict[str, Any] | None, own: Constraint | None) -> Constraint | None:
    """The saved set wins, like any saved option. One that was not stored must come from the caller."""
    if saved is None:
        return None
    if _same(saved, _encode_set(own)):
        return own
    if saved["name"] not in available_constraints():
        name = saved.get("class", saved["name"])
        raise ValueError(
            f"The state was saved with the custom set {name}. Build the optimizer with that set."
        )
    return make_constraint(saved)


def _same(a: object, b: object) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return torch.equal(a.cpu(), b.cpu())
    return type(a) is type(b) and a == b
