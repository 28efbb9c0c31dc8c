"""All that looks up the call stack or hooks into autograd, for what torch does not tell an optimizer."""

import sys
import weakref
from collections.abc import Iterable

import torch
from torch import Tensor

from ...constraints._numerics.precision import working_dtype
from ..ranks.shards import flat_part, unreduced_part


def loss_scale_of_caller() -> float | None:
    """The loss scale, if the function that calls this was itself called by a `GradScaler`."""
    caller = sys._getframe(2).f_locals.get("self")
    return caller.get_scale() if isinstance(caller, torch.amp.GradScaler) else None


def is_private(params: Iterable[Tensor]) -> bool:
    """Whether Opacus wraps both the optimizer and the model. Each leaves an attribute on the parameters."""
    first = next((param for param in params if param.requires_grad), None)
    return hasattr(first, "summed_grad") and hasattr(first, "grad_sample")


class GradientTap:
    """Copies a few entries of a parameter's gradient whenever a backward pass has added to it.

    The hook only writes one tensor into another, so that compiled autograd can trace it. Under DDP it sees
    this rank's gradient, before the average. FSDP2 calls it after its reduction.
    """

    def __init__(self, param: Tensor, count: int) -> None:
        self._param, entries = param, flat_part(param.detach())
        size = len(entries)
        # An odd stride does not stay in one column of a matrix whose width is a power of two.
        self._stride = stride = size // count | 1
        self.before = before = entries.new_zeros(
            len(range(0, size, stride)), dtype=working_dtype(entries.dtype)
        )

        def keep(param: Tensor) -> None:
            part = None if param.grad is None else unreduced_part(param.grad.detach(), param)
            if part is not None and len(part) == size:
                before.copy_(part[::stride])

        # The parameter may outlive the optimizer, and must not go on calling it.
        weakref.finalize(self, param.register_post_accumulate_grad_hook(keep).remove)

    def now(self) -> Tensor | None:
        """The same entries of the gradient as it is now."""
        now = None if self._param.grad is None else flat_part(self._param.grad)[:: self._stride]
        return now if now is not None and now.shape == self.before.shape else None

    def reattach(self) -> None:
        """`torch.utils.swap_tensors` leaves a parameter's hooks listed, but no longer called."""
        if self._param.requires_grad:
            self._param._post_accumulate_grad_hooks = self._param._post_accumulate_grad_hooks
