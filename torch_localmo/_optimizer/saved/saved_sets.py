"""A group's set inside a saved state.

Accelerate moves a whole state to the device, and MPS has no fp64. So a set's tensors are saved in fp32,
and the exact description goes along in a form that JSON holds.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ...constraints import Constraint, available_constraints, make_constraint
from ...constraints.registry import describe

Description: TypeAlias = dict[str, Any]


def encode_set(constraint: Constraint | None) -> tuple[Description | None, Description | None]:
    """The description with tensors of at most 32 bits, and the exact one if it differs."""
    exact = _describe(constraint)
    narrow = _map_tensors(exact, _narrow)
    if _same(exact, narrow):
        return narrow, None
    return narrow, _map_tensors(
        exact, lambda x: {"tensor": x.tolist(), "dtype": str(x.dtype).partition(".")[2]}
    )


def decode_set(
    saved: Description | None, exact: Description | None, own: Constraint | None
) -> Constraint | None:
    """The saved set wins, like any saved option. One that was not stored must come from the caller."""
    if saved is None:
        return None
    saved = saved if exact is None else _with_tensors(exact)
    if any(_same(saved, description) for description in (_describe(own), encode_set(own)[0])):
        return own
    if saved["name"] not in available_constraints():
        name = saved.get("class", saved["name"])
        raise ValueError(
            f"The state was saved with the custom set {name}. Build the optimizer with that set."
        )
    return make_constraint(saved)


def _describe(constraint: Constraint | None) -> Description | None:
    if constraint is None:
        return None
    return describe(constraint) or {"name": None, "class": type(constraint).__name__}


def _narrow(x: Tensor) -> Tensor:
    return x.float() if x.dtype == torch.float64 else x


def _map_tensors(data: Any, function: Callable[[Tensor], object]) -> Any:
    if isinstance(data, dict):
        return {key: _map_tensors(value, function) for key, value in data.items()}
    if isinstance(data, list):
        return [_map_tensors(item, function) for item in data]
    return function(data) if isinstance(data, Tensor) else data


def _with_tensors(data: Any) -> Any:
    if isinstance(data, dict) and "tensor" in data and "name" not in data:
        return torch.tensor(data["tensor"], dtype=getattr(torch, data["dtype"]), device="cpu")
    if isinstance(data, dict):
        return {key: _with_tensors(value) for key, value in data.items()}
    return [_with_tensors(item) for item in data] if isinstance(data, list) else data


def _same(a: object, b: object) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.dtype == b.dtype and torch.equal(a.cpu(), b.cpu())
    return type(a) is type(b) and a == b
