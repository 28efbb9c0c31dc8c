"""Failures that the command reports in one line, with no traceback."""


class InputError(ValueError):
    """A setting or a file that the user can fix. The message names the cause and the fix."""


class RunError(RuntimeError):
    """The run ended without delivering what was asked for."""
