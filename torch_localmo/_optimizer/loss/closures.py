"""What a framework's closure does not tell by its result. The integrations say how to find that out."""

from collections.abc import Callable
from typing import NamedTuple


class ClosureFacts(NamedTuple):
    idle: bool = False  # It made no new gradient, so there is no step to take.
    # If it returns only a part of the step's loss, how the user can hand over the whole.
    partial_loss_advice: str | None = None


READERS: list[Callable[[object], ClosureFacts | None]] = []


def facts_of(closure: object) -> ClosureFacts:
    found = () if closure is None else (read(closure) for read in READERS)
    return next(filter(None, found), ClosureFacts())
