"""Failures that the command reports in one line, with no traceback."""

from collections.abc import Collection


class InputError(ValueError):
    """A setting or a file that the user can fix. The message names the cause and the fix."""


class RunError(RuntimeError):
    """The run ended without delivering what was asked for."""


def check_choice(key: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{key}={value} is not one of {', '.join(choices)}.")
    return value


def check_count(key: str, value: object, least: int = 1) -> int:
    if not isinstance(value, int) or isinstance(value, bool) or value < least:
        raise InputError(f"{key}={value} must be a whole number, at least {least}.")
    return value
