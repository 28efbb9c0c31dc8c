"""Collecting what a step must know before it may change anything: the loss and the gradient's size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ._callers import warn
from ._clipping import GradientSample
from ._distributed import Ranks, is_sharded, local, read_scalars, shard_count, whole
from .constraints.precision import HALF_DTYPES, working_dtype


@dataclass
class Records:
    """What was handed over for the next step.

    It is changed in place, because attributes set through Lightning's wrapper stay on the wrapper.
    """

    losses: list[Tensor | float] = field(default_factory=list)
    unclipped_norms: list[Tensor | float] = field(default_factory=list)
    loss_scale: float | None = None  # Set when a GradScaler comes to step

    def clear(self) -> None:
        self.losses, self.unclipped_norms, self.loss_scale = [], [], None

    def clear_if_skipped(self) -> None:
        """A scale that no step has cleared means that the GradScaler found an overflow."""
        if self.loss_scale is not None:
            self.clear()


class Reading(NamedTuple):
    """The same on every rank, but for `moving`: the parameters whose gradient is not zero."""

    loss: float | None
    grad_norm: float
    unclipped_norm: float | None
    sample_products: list[float]
    moving: list[Tensor]

    @property
    def finite(self) -> bool:
        return math.isfinite(self.grad_norm) and (self.loss is None or math.isfinite(self.loss))


def as_scalar(value: object, name: str) -> Tensor | float:
    """A number cut loose from its graph. A tensor stays on its device until the step reads it."""
    if isinstance(value, Tensor):
        if value.numel() != 1:
            raise ValueError(
                f"{name} must be one number; got shape {tuple(value.shape)}. Take its mean first."
            )
        return whole(value.detach()).reshape(()).clone()
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a tensor or a number; got {type(value).__name__}.") from None


def take_reading(
    params: Sequence[Tensor],
    losses: Sequence[Tensor | float],
    unclipped_norms: Sequence[Tensor | float],
    sample: GradientSample,
    ranks: Ranks,
) -> Reading:
    """Read everything in one round trip to the device, and agree on it with the other ranks."""
    used = [param for param in params if param.grad is not None]
    grads = [param.grad for param in used if param.grad is not None]
    lists: list[Sequence[Tensor | float]] = [losses, unclipped_norms, sample.products(), _norms(grads)]
    read = iter(read_scalars([value for values in lists for value in values if isinstance(value, Tensor)]))
    loss_values, unclipped, products, norms = (
        [next(read) if isinstance(value, Tensor) else value for value in values] for values in lists
    )
    count = ranks.count
    shares = [shard_count(grad) / count for grad in grads] if count > 1 else [1.0] * len(grads)
    squared_norm = sum(norm * norm * share for norm, share in zip(norms, shares, strict=True))
    replicated = count > 1 and not any(map(is_sharded, params))
    if replicated:
        ranks.call_roll(params[0].device)
    own = [
        math.sqrt(squared_norm / count),
        sum(loss_values),
        bool(losses),
        sum(unclipped),
        len(unclipped),
        squared_norm,
        *(products or [0.0, 0.0]),
    ]
    mean_norm, loss, with_loss, norm, with_norm, squared_norm, *products = ranks.sum(own, params[0].device)
    # The mean of the ranks' norms equals their root mean square only if they are all the same.
    if replicated and mean_norm**2 < (1 - 1e-4) * squared_norm:
        warn(
            "The ranks hold different gradients, yet LocalLMO averages their losses. If they train "
            "separate models, pass average_loss=False or a process_group. If they share one, wrap it in "
            "DistributedDataParallel, and give every rank's optimizer all of its parameters."
        )
    moving = [param for param, size in zip(used, norms, strict=True) if size > 0]
    if not all(param.requires_grad for param in moving):
        warn(
            "LocalLMO leaves a frozen tensor alone, even with a gradient. To train it, call requires_grad_()."
        )
    return Reading(
        loss / with_loss if with_loss else None,
        math.sqrt(squared_norm),
        norm / with_norm if with_norm else None,
        products,
        moving,
    )


def _norms(grads: Sequence[Tensor]) -> Sequence[Tensor]:
    dense = [grad.coalesce().values() if grad.is_sparse else local(grad) for grad in grads]
    if any(grad.dtype in HALF_DTYPES for grad in dense):
        return [torch.linalg.vector_norm(g, dtype=working_dtype(g.dtype)) for g in dense]
    return torch._foreach_norm(dense) if dense else []
