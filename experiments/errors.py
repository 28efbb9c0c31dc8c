"""Failures that the command reports in one line, with no traceback."""

import math
from collections.abc import Callable, Collection


class InputError(ValueError):
    """A setting or a file that the user can fix. The message names the cause and the fix."""


class RunError(RuntimeError):
    """The run ended without delivering what was asked for."""


def as_list(values: object) -> list[object]:
    """One value counts as a list. So does an empty list, which the check of its items then refuses."""
    return values if isinstance(values, list) and values else [values]


def check_choice(key: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{key}={value} is not one of {', '.join(choices)}.")
    return value


def check_choices(key: str, values: object, choices: Collection[str]) -> list[str]:
    """A list of names, without repeats."""
    return list(dict.fromkeys(check_choice(key, value, choices) for value in as_list(values)))


def check_count(key: str, value: object, least: int = 1) -> int:
    if not isinstance(value, int) or isinstance(value, bool) or value < least:
        raise InputError(f"{key}={value} must be a whole number, at least {least}.")
    return value


def check_number(key: str, value: object, wanted: str, holds: Callable[[float], bool]) -> float:
    """`wanted` says in words, such as "above 0", what `holds` tests."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not (math.isfinite(value) and holds(value))
    ):
        raise InputError(f"{key} takes numbers {wanted}; got {value}.")
    return float(value)


def check_numbers(key: str, values: object, wanted: str, holds: Callable[[float], bool]) -> list[float]:
    """A list of numbers, without repeats."""
    return list(dict.fromkeys(check_number(key, value, wanted, holds) for value in as_list(values)))
