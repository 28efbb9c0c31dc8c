"""Warnings that point at the user's code."""

import sys
import warnings

_NOT_THE_USER = ("contextlib", "sklearn", "torch", "torch_localmo")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however many wrappers the frameworks have put in between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
