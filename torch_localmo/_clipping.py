"""Noticing that the gradient was clipped between `backward` and `step`.

Clipping shrinks the gradient and not the loss, so a Polyak step would grow by the same factor. To
undo that, a few gradient entries are copied when `backward` ends, and compared at the step.
"""

import weakref
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd import Variable

from ._callers import warn
from ._distributed import local
from .constraints.precision import widest_dtype

_WITNESSES = 3
_ENTRIES = 64


class GradientSample:
    """Keeps a few entries of the gradient as the last backward pass left them."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._witnesses = sorted((p for p in params if p.requires_grad), key=Tensor.numel)[:_WITNESSES]
        self._before: Tensor | None = None
        # The parameters may outlive the optimizer, and must not keep it alive or go on calling it.
        schedule = weakref.WeakMethod(self._schedule)
        for param in self._witnesses:
            handle = param.register_post_accumulate_grad_hook(lambda _: (schedule() or _nothing)())
            weakref.finalize(self, handle.remove)

    def products(self) -> list[Tensor]:
        """`<before, now>` and `<now, now>`, or nothing if there is no sample."""
        before, self._before = self._before, None
        now = None if before is None else self._read()
        if before is None or now is None or now.shape != before.shape:
            return []
        return [before @ now, now @ now]

    def watches_any(self, params: Sequence[Tensor]) -> bool:
        return not set(map(id, self._witnesses)).isdisjoint(map(id, params))

    def _schedule(self) -> None:
        # Queued twice, it runs after the callbacks in which DDP and FSDP finish their reductions.
        queue = Variable._execution_engine.queue_callback
        self._due = True
        queue(lambda: queue(self._keep))

    def _keep(self) -> None:
        if self._due:
            self._before, self._due = self._read(), False

    @torch.no_grad()
    def _read(self) -> Tensor | None:
        grads = [p.grad for p in self._witnesses if p.grad is not None]
        if not grads:
            return None
        device = grads[0].device
        return torch.cat([_spread_entries(g).to(device) for g in grads]).to(widest_dtype(device))


def _spread_entries(grad: Tensor) -> Tensor:
    entries = (grad._values() if grad.is_sparse else local(grad)).reshape(-1)
    # An odd stride does not stay in one column of a matrix whose width is a power of two.
    return entries[:: len(entries) // _ENTRIES | 1]


def _nothing() -> None:
    """What a hook does once its optimizer is gone."""


def clipping_factor(products: Sequence[float], loss_scale: float) -> float:
    """By what factor the gradient was clipped, from `GradientSample.products` and a `GradScaler`'s scale."""
    mixed, now = products
    if not (mixed > 0 and now > 0):
        return 1.0
    # How much faster the loss falls along the new gradient than that gradient claims. This is exact
    # for clipping by norm, an estimate for clipping by value, and 1 for a mask or a mean over ranks.
    divisor = mixed / now / loss_scale
    # A whole number is an average over microbatches or tokens, which the loss shares.
    if abs(divisor - round(divisor)) <= 3e-7 * divisor:
        return 1.0
    if divisor > 1e4:
        warn(
            "The gradient shrank more than 10,000-fold after backward(), which LocalLMO takes for "
            "clipping. If you also rescale it, call optimizer.record_grad_norm(clip_grad_norm_(...))."
        )
    return min(1.0, 1 / divisor)
