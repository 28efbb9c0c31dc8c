"""Constraint sets by name, to and from the plain data of configs and checkpoints."""

import difflib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from torch import Tensor

from .base import Constraint

ConstraintLike: TypeAlias = Constraint | Mapping[str, Any] | str
SetClass = TypeVar("SetClass", bound=type[Constraint])

_classes: dict[str, type[Constraint]] = {}


def register_constraint(name: str) -> Callable[[SetClass], SetClass]:
    """Class decorator that makes a `Constraint` available to `make_constraint` under `name`.

    Example:
        >>> @register_constraint("at_most")
        ... class AtMost(Constraint):
        ...     def __init__(self, limit):
        ...         self.limit = limit
        ...     def project(self, x):
        ...         return x.clamp(max=self.limit)
        >>> make_constraint({"name": "at_most", "limit": 3})
        AtMost(limit=3)
    """
    if not isinstance(name, str):
        raise TypeError('register_constraint takes a name: write @register_constraint("my_set").')

    def register(cls: SetClass) -> SetClass:
        if not (isinstance(cls, type) and issubclass(cls, Constraint)):
            raise TypeError(f"Cannot register {cls!r} as {name!r}: it must subclass Constraint.")
        owner = _classes.get(name, cls)
        # A notebook cell that runs twice defines the same class again.
        if (owner.__module__, owner.__qualname__) != (cls.__module__, cls.__qualname__):
            raise ValueError(f"The name {name!r} is taken by {owner.__name__}. Choose another.")
        _classes[name] = cls
        return cls

    return register


def available_constraints() -> list[str]:
    """The registered names, sorted.

    Example:
        >>> [name for name in available_constraints() if name.endswith("_ball")]
        ['l1_ball', 'l2_ball', 'linf_ball', 'nuclear_ball', 'operator_ball', 'spectral_ball']
    """
    return sorted(_classes)


def make_constraint(spec: ConstraintLike) -> Constraint:
    """Build a set from `{"name": ..., **arguments}` or a bare name. A `Constraint` passes through.

    Example:
        >>> make_constraint({"name": "linf_ball", "radius": 0.1})
        LinfBall(radius=0.1)
        >>> make_constraint("simplex")
        Simplex(total=1.0)
    """
    if isinstance(spec, Constraint):
        return spec
    if isinstance(spec, str):
        spec = {"name": spec}
    if not isinstance(spec, Mapping) or "name" not in spec:
        raise ValueError(
            "A constraint is an instance such as LinfBall(0.1), or a mapping such as "
            f"{{'name': 'linf_ball', 'radius': 0.1}}; got {spec!r}."
        )
    arguments = dict(spec)
    name = str(arguments.pop("name"))
    if name not in _classes:
        nearest = difflib.get_close_matches(name.lower(), _classes, n=1, cutoff=0.4)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"Unknown constraint {name!r}.{hint} Registered: {', '.join(sorted(_classes))}.")
    signature = inspect.signature(_classes[name])
    try:
        signature.bind(**arguments)
    except TypeError as error:
        takes = ", ".join(signature.parameters) or "no arguments"
        raise ValueError(f"Constraint {name!r}: {error}. It takes {takes}.") from None
    return _classes[name](**arguments)


def describe(constraint: Constraint) -> dict[str, Any] | None:
    """The plain data from which `make_constraint` rebuilds the set, or None if there is none."""
    name = next((name for name, cls in _classes.items() if cls is type(constraint)), None)
    arguments = constraint._arguments()
    if name is None or arguments is None:
        return None
    try:
        return {"name": name, **{key: _plain(value) for key, value in arguments.items()}}
    except TypeError:
        return None


def _plain(value: object) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, Constraint) and (spec := describe(value)) is not None:
        return spec
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_plain(item) for item in value]
    raise TypeError(f"{value!r} is not plain data")
