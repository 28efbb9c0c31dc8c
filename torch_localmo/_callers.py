"""Looking up the call stack, for what the callers of an optimizer do not tell it."""

import functools
import sys
import warnings
from types import FrameType

import torch

_NOT_THE_USER = ("torch", "torch_localmo")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however many wrappers torch has put in between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def loss_scale_of(frame: FrameType) -> float | None:
    """The loss scale, if `frame` runs a method of a `GradScaler`."""
    caller = frame.f_locals.get("self")
    return caller.get_scale() if isinstance(caller, torch.amp.GradScaler) else None


def is_last_microbatch(closure: object) -> bool:
    """Whether this is the closure of a Lightning trainer that accumulates gradients."""
    module = closure.args[0] if isinstance(closure, functools.partial) and closure.args else None
    return getattr(getattr(module, "_trainer", None), "accumulate_grad_batches", 1) > 1
