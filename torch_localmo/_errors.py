"""Failures that the user can act on, and checks of settings. The command reports them in one line."""

import math
from collections.abc import Callable, Collection
from numbers import Integral, Real


class InputError(ValueError):
    """A setting or a file that the user can fix. The message names the cause and the fix."""


class RunError(RuntimeError):
    """The run ended without delivering what was asked for."""


def check_choice(key: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{key}={value} is not one of {', '.join(choices)}.")
    return value


def check_count(key: str, value: object, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{key}={value} must be a whole number, at least {least}.")
    return int(value)


def check_number(key: str, value: object, wanted: str, holds: Callable[[float], bool]) -> float:
    """`wanted` says in words, such as "above 0", what `holds` tests."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not (math.isfinite(value) and holds(float(value)))
    ):
        raise InputError(f"{key} takes numbers {wanted}; got {value}.")
    return float(value)
