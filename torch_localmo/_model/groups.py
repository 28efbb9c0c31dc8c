"""Parameter groups from name patterns."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from ..constraints import Constraint, make_constraint
from ..constraints.registry import ConstraintLike
from .escapes import warn_of_escapes, why_computed
from .names import LAYERS, Named, named_tensors


def param_groups(model: nn.Module, patterns: Mapping[str, ConstraintLike | None]) -> list[dict[str, Any]]:
    """Group a model's parameters by the first shell-style pattern that their name matches.

    The pattern `"@layers"` matches the weights of all linear, convolution, attention and recurrent layers,
    and `"@layers:encoder.*"` those of them whose names match what follows the colon. Names may be written
    as they were before the model was compiled or wrapped.

    A pattern that maps to None keeps its tensors free. Unmatched tensors form a last group, which is
    free unless the optimizer has a `constraint` of its own. A tied weight is listed once, and may be
    matched under any of its names. A warning names the tensors on which a set will not hold, such as a
    weight that `weight_norm` computes.

    Example:
        >>> from torch import nn
        >>> from torch_localmo import SpectralBall
        >>> model = nn.Sequential(nn.Linear(8, 16), nn.LayerNorm(16), nn.Linear(16, 2))
        >>> bounded, free = param_groups(model, {"@layers": SpectralBall(2.0)})
        >>> [tuple(weight.shape) for weight in bounded["params"]]
        [(16, 8), (2, 16)]
        >>> len(free["params"])  # Three biases, and the norm layer's weight
        4
    """
    sets = {pattern: None if spec is None else make_constraint(spec) for pattern, spec in patterns.items()}
    tensors = list(named_tensors(model))
    for pattern, constraint in sets.items():
        _check_pattern(pattern, constraint, tensors)

    chosen: dict[str, list[Named]] = {pattern: [] for pattern in sets}
    owners: dict[Tensor, tuple[str, str]] = {}
    for one in tensors:
        if (match := next(filter(one.matches, sets), None)) is None:
            continue
        chosen[match].append(one)
        if one.param is None:
            continue
        first_name, first_match = owners.setdefault(one.param, (one.name, match))
        if repr(sets[first_match]) != repr(sets[match]):
            raise ValueError(
                f"{first_name} and {one.name} are one tied tensor, but the patterns give it both "
                f"{sets[first_match]} and {sets[match]}. Give both names one set, such as an Intersection."
            )
        _check_fit(match, sets[match], one.name, one.param)
    for pattern, constraint in sets.items():
        if constraint is not None:
            warn_of_escapes(pattern, constraint, chosen[pattern])

    groups: list[dict[str, Any]] = [
        {
            "params": [param for param, (_, owner) in owners.items() if owner == pattern],
            "constraint": constraint,
        }
        for pattern, constraint in sets.items()
    ]
    groups.append({"params": [param for param in model.parameters() if param not in owners]})
    return [group for group in groups if group["params"]]


def _check_pattern(pattern: str, constraint: Constraint | None, tensors: Sequence[Named]) -> None:
    if not isinstance(pattern, str):
        raise TypeError(f"A pattern is a string, such as '*.weight' or {LAYERS!r}; got {pattern!r}.")
    if any(one.matches(pattern) for one in tensors if one.param is not None or constraint is None):
        return
    if computed := [one for one in tensors if one.matches(pattern)]:
        raise ValueError(
            f"The pattern {pattern!r} matches no parameter, only {computed[0].name}. {why_computed(computed)}"
        )
    nearest = difflib.get_close_matches(pattern, [LAYERS, *(one.name for one in tensors)], n=5, cutoff=0)
    raise ValueError(f"The pattern {pattern!r} matches no parameter. The nearest names: {nearest}.")


def _check_fit(pattern: str, constraint: Constraint | None, name: str, param: Tensor) -> None:
    try:
        if constraint is not None and param.requires_grad:
            constraint.check(param)
    except ValueError as error:
        advice = f" The pattern {LAYERS!r} matches only the linear and convolution weights."
        raise ValueError(
            f"The pattern {pattern!r} matches {name}. {error}{advice if param.ndim < 2 else ''}"
        ) from None
