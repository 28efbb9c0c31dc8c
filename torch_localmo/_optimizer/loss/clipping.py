"""Noticing that the gradient was clipped between `backward` and `step`.

Clipping shrinks the gradient and not the loss, so a Polyak step would grow by the same factor. To
undo that, a few gradient entries are copied during `backward`, and compared at the step.
"""

import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._warnings import warn
from .hooks import GradientTap

# Clipping scales all entries alike, so a few dozen of the smallest tensors' show it.
_WITNESSES = 3
_ENTRIES = 64
# A divisor this close to a whole number is one, up to the rounding of 32-bit gradients.
_WHOLE_NUMBER = 3e-7
# No clipping that people choose shrinks a gradient more than this, but a forgotten loss scale does.
_IMPLAUSIBLE_DIVISOR = 1e4


class GradientSample:
    """Keeps a few entries of the gradient as the last backward pass left them."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._witnesses = sorted((p for p in params if p.requires_grad and not p.is_meta), key=Tensor.numel)[
            :_WITNESSES
        ]
        self._taps = [GradientTap(param, _ENTRIES) for param in self._witnesses]

    def entries(self) -> list[Tensor]:
        """The entries as the last backward pass left them, and then as they are now. Read, then `clear`."""
        pairs = [(tap.before, now) for tap in self._taps if (now := tap.now()) is not None]
        return [entries for side in zip(*pairs, strict=True) for entries in side]

    def clear(self) -> None:
        if self._taps:
            torch._foreach_zero_([tap.before for tap in self._taps])

    def watches_any(self, params: Sequence[Tensor]) -> bool:
        return not set(map(id, self._witnesses)).isdisjoint(map(id, params))

    def reattach(self) -> None:
        for tap in self._taps:
            tap.reattach()


def sample_products(entries: Sequence[float]) -> tuple[float, float]:
    """`<before, now>` and `<now, now>`. Summed over DDP's ranks, they are those of the averaged gradient."""
    now = entries[len(entries) // 2 :]
    return sum(map(operator.mul, entries, now)), sum(map(operator.mul, now, now))


def clipping_factor(products: Sequence[float], loss_scale: float) -> float:
    """By what factor the gradient was clipped, from `sample_products` and a `GradScaler`'s scale."""
    mixed, now = products
    if not (0 < mixed < math.inf and 0 < now < math.inf):
        return 1.0
    # How much faster the loss falls along the new gradient than that gradient claims. This is exact
    # for clipping by norm, an estimate for clipping by value, and 1 for a mask or a mean over ranks.
    divisor = mixed / now / loss_scale
    # A whole number is an average over microbatches or tokens, which the loss shares.
    if abs(divisor - round(divisor)) <= _WHOLE_NUMBER * divisor:
        return 1.0
    if divisor > _IMPLAUSIBLE_DIVISOR:
        warn(
            "The gradient shrank more than 10,000-fold after backward(), which LocalLMO takes for "
            "clipping. If you also rescale it, call optimizer.record_grad_norm(clip_grad_norm_(...))."
        )
    return min(1.0, 1 / divisor)
