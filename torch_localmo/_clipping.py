"""Noticing that the gradient was clipped between `backward` and `step`.

Clipping shrinks the gradient and not the loss, so a Polyak step would grow by the same factor. To
undo that, a few gradient entries are copied when `backward` ends, and compared at the step.
"""

import math
import warnings
import weakref
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd import Variable

from ._distributed import local
from .constraints.precision import widest_dtype

_WITNESSES = 3
_ENTRIES = 64
_SUSPICIOUS = 1e-4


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
        """`<before, before>`, `<before, now>` and `<now, now>`, or nothing if there is no sample."""
        before, self._before = self._before, None
        now = None if before is None else self._read()
        if before is None or now is None or now.shape != before.shape:
            return []
        return [before @ before, before @ now, now @ now]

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
        grads = [local(p.grad) for p in self._witnesses if p.grad is not None and not p.grad.is_sparse]
        if not grads:
            return None
        device = grads[0].device
        return torch.cat([g.reshape(-1)[:_ENTRIES].to(device) for g in grads]).to(widest_dtype(device))


def _nothing() -> None:
    """What a hook does once its optimizer is gone."""


def clipping_factor(products: Sequence[float], loss_scale: float | None) -> tuple[float, float | None]:
    """By what factor the gradient was clipped, and the loss scale as far as it is known.

    Args:
        products: From `GradientSample.products`.
        loss_scale: None without a `GradScaler`; 0 if there is one but its scale was never seen.
    """
    before, mixed, now = products
    if not (mixed > 0 and mixed**2 >= (1 - 1e-4) * before * now):
        return 1.0, loss_scale  # It was not simply rescaled.
    divisor = before / mixed
    if loss_scale is None:
        # A whole number is an average over microbatches or tokens, which the loss shares.
        if abs(divisor - round(divisor)) <= 3e-7 * divisor:
            return 1.0, None
        if divisor * _SUSPICIOUS > 1:
            warnings.warn(
                "The gradient shrank more than 10,000-fold after backward(), which LocalLMO takes for "
                "clipping. If you also rescale it, call optimizer.record_grad_norm(clip_grad_norm_(...)).",
                stacklevel=2,
            )
        return min(1.0, 1 / divisor), None
    if math.frexp(divisor)[0] == 0.5:
        return 1.0, divisor  # Exactly a power of two: unscaled, and not clipped.
    return (min(1.0, loss_scale / divisor) if loss_scale else 1.0), loss_scale
