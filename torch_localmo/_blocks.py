"""The arithmetic of a step, on one block of weights.

A block is a slice of a large tensor, a whole tensor, or several small ones side by side: about as
many entries as the cache holds, so that a chain of operations reads memory once.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ._distributed import is_sharded, join_like, local, shard_count, shard_like, whole
from .constraints import Box, Constraint
from .constraints.base import cast_inside, nearest_stored_point
from .constraints.precision import HALF_DTYPES

# A 0-d tensor, still on its device, and the number to multiply it by.
Term: TypeAlias = tuple[Tensor, float]


class Settings(NamedTuple):
    """A group's hyperparameters at one step."""

    cap: float
    beta1: float
    beta2: float
    floor: float  # eps², which is averaged into the second moment
    weight_decay: float
    mean_weight: float  # The gradient's share in the first moment, which is kept free of bias
    root_bias: float  # The bias of the second moment's root

    @classmethod
    def of(cls, group: Mapping[str, Any], step: int, window: float) -> "Settings":
        beta1, beta2 = map(float, group["betas"])
        floor = max(group["eps"] ** 2, 1e-32)
        decay = max(beta1, 1 - 1 / max(window, 1.0))
        biases = (1 - decay) / (1 - decay**step), math.sqrt(1 - beta2**step)
        return cls(float(group["lr"]), beta1, beta2, floor, group["weight_decay"], *biases)


class Moments(NamedTuple):
    mean: Tensor
    square: Tensor


class Buffer(NamedTuple):
    """A tensor of a block's shape, and its views in the shapes of the block's parameters."""

    whole: Tensor
    parts: list[Tensor]


class Block:
    """Weights that share a set and a step count.

    Args:
        params: The parameters, stacked along a new first dimension or laid end to end.
        rows: If given, the block is only this slice of its one parameter.
        moments: Adam's moments in the block's shape, or None for the Euclidean step.
        start: Holds the weights as the step found them.
        scratch: Three buffers that all blocks share.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        rows: slice | None,
        constraint: Constraint | None,
        moments: Moments | None,
        start: Buffer,
        scratch: Sequence[Buffer],
    ) -> None:
        self.params, self.rows, self.constraint, self.moments = list(params), rows, constraint, moments
        self.start = start
        self._direction, self._point, self._inverse = scratch
        self._sharded = is_sharded(params[0])
        self._diagonal = moments is not None and moments.square.shape == moments.mean.shape
        self.shards = shard_count(params[0])

    def begin(self, settings: Settings, grads: list[Tensor]) -> None:
        self.settings, self._grads, self._started = settings, self._pieces(grads), False

    def end(self) -> None:
        """Let go of the gradients, so that `zero_grad` frees them."""
        del self._grads

    def observe(self) -> Term:
        """Fold the gradient into the moments. Returns `<n, D⁻¹ n>`."""
        return self._weighted_square(*self._fold_in_gradient(), 1), self.settings.root_bias

    def go_to(self, gamma: float) -> tuple[Term, Term]:
        """Set the weights to `z = Proj(x - γ D⁻¹ n)`. Returns `<z - x, D (z - x)>` and `<n, x - z>`."""
        start, inverse, root_bias = self.starting_point(), self._inverse_metric(), self.settings.root_bias
        direction = self._blend(self._gradient(), inverse)
        point = torch.addcmul(start, direction, inverse, value=-gamma * root_bias, out=self._point.whole)
        self._project(point)
        return self._arrive(direction, inverse)

    def squared_length(self, bound: Term) -> Term:
        """`<z - x, D (z - x)>` itself, for a block whose `go_to` returned only a `bound` on it."""
        return bound

    def restore(self) -> None:
        """Project the weights where they are, and leave those inside their set untouched."""
        if isinstance(self.constraint, Box):
            self._point.whole.copy_(self.starting_point())
            self._project(self._point.whole)
            self._store()
        elif self.constraint is not None:
            for param in self.params:
                param.copy_(shard_like(nearest_stored_point(self.constraint, whole(param)), param))

    def starting_point(self) -> Tensor:
        if not self._started:
            torch._foreach_copy_(self.start.parts, self._pieces(self.params))
            self._started = True
        return self.start.whole

    def _fold_in_gradient(self) -> tuple[Tensor, Tensor]:
        """Update the moments. Returns the direction and the inverse metric."""
        grad = self._gradient()
        if self.moments is not None:
            self.moments.mean.lerp_(grad, self.settings.mean_weight)
            self._update_square(self.moments.square, grad)
        inverse = self._inverse_metric()
        return self._blend(grad, inverse), inverse

    def _arrive(self, direction: Tensor, inverse: Tensor) -> tuple[Term, Term]:
        """Make the projected point the weights, and measure the step."""
        self._store()
        step = self._point.whole.sub_(self.start.whole)
        decrease = dot(direction, step)
        return (self._weighted_square(step, inverse, -1), 1 / self.settings.root_bias), (decrease, -1.0)

    def _update_square(self, square: Tensor, grad: Tensor) -> None:
        beta2, floor = self.settings.beta2, self.settings.floor
        if self._diagonal:
            square.lerp_(square.new_full((), floor), 1 - beta2).addcmul_(grad, grad, value=1 - beta2)
        else:
            mean = _sum_of_squares(grad, square.shape).mul_(square.numel() / grad.numel())
            square.lerp_(mean.add_(floor), 1 - beta2)

    def _inverse_metric(self) -> Tensor:
        """`D⁻¹`, over `Settings.root_bias`. On a CPU, `rsqrt` is several times as fast as `sqrt`."""
        if self.moments is None:
            return self.start.whole.new_ones([1] * self.start.whole.ndim)
        return torch.rsqrt(self.moments.square, out=self._inverse.whole if self._diagonal else None)

    def _blend(self, grad: Tensor, inverse: Tensor | None = None) -> Tensor:
        """The direction `n = β1 d + (1 - β1) g + weight_decay D x`."""
        if self.moments is None:
            return grad
        settings = self.settings
        direction = torch.lerp(self.moments.mean, grad, 1 - settings.beta1, out=self._direction.whole)
        if settings.weight_decay:
            decay = settings.weight_decay / settings.root_bias
            inverse = self._inverse_metric() if inverse is None else inverse
            direction.addcdiv_(self.starting_point(), inverse, value=decay)
        return direction

    def _weighted_square(self, values: Tensor, inverse: Tensor, power: int) -> Tensor:
        """`Σ values² inverse^power`, for a power of 1 or -1."""
        if not self._diagonal:
            return dot(
                _sum_of_squares(values, inverse.shape), inverse if power == 1 else inverse.reciprocal()
            )
        if power == 1:
            return dot(values, torch.mul(values, inverse, out=self._point.whole))
        return dot(values, torch.div(values, inverse, out=self._direction.whole))

    def _gradient(self) -> Tensor:
        return self._joined(self._grads, self._direction)

    def _joined(self, pieces: list[Tensor], buffer: Buffer) -> Tensor:
        """`pieces` in the block's shape: a view if one will do, and else a copy in `buffer`."""
        if len(pieces) == 1 and pieces[0].dtype == buffer.whole.dtype and pieces[0].is_contiguous():
            return pieces[0].view(buffer.whole.shape)
        torch._foreach_copy_(buffer.parts, pieces)
        return buffer.whole

    def _project(self, point: Tensor) -> None:
        if self.constraint is not None and (nearest := self.constraint._project_stack(point)) is not point:
            point.copy_(nearest)

    def _store(self) -> None:
        parts, dtype = self._point.parts, self.params[0].dtype
        if self.constraint is not None and dtype in HALF_DTYPES:
            parts = [cast_inside(self.constraint, part, dtype) for part in parts]
        torch._foreach_copy_(self._pieces(self.params), parts)

    def _pieces(self, tensors: list[Tensor]) -> list[Tensor]:
        if self._sharded:
            tensors = [local(tensors[0])]
        return tensors if self.rows is None else [tensors[0][self.rows]]


class GatheredBlock(Block):
    """One shard of a tensor whose set ties the shards together. Every rank projects the whole."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # Such a second moment is held whole on every rank, so its shape says nothing about the shard.
        self._diagonal = False

    def _update_square(self, square: Tensor, grad: Tensor) -> None:
        super()._update_square(square, self._gather(grad))

    def _inverse_metric(self) -> Tensor:
        inverse, param = super()._inverse_metric(), self.params[0]
        return inverse if inverse.numel() == 1 else self._scatter(inverse[0].expand(param.shape))[None]

    def _project(self, point: Tensor) -> None:
        assert self.constraint is not None
        self._nearest = self.constraint._project_stack(self._gather(point))[0]
        point.copy_(self._scatter(self._nearest))

    def _store(self) -> None:
        assert self.constraint is not None
        local(self.params[0]).copy_(
            self._scatter(cast_inside(self.constraint, self._nearest, self.params[0].dtype))
        )
        del self._nearest

    def _gather(self, part: Tensor) -> Tensor:
        return whole(join_like(part[0], self.params[0]))[None]

    def _scatter(self, full: Tensor) -> Tensor:
        return local(shard_like(full, self.params[0]))


def dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.reshape(-1), b.reshape(-1))


def _sum_of_squares(values: Tensor, shape: torch.Size) -> Tensor:
    """Sum `values²` down to `shape`, which broadcasts to theirs."""
    if math.prod(shape) == 1:
        return dot(values, values).view(shape)
    dims = [dim for dim, size in enumerate(shape) if size != values.shape[dim]]
    return torch.linalg.vector_norm(values, dim=dims, keepdim=True).square_() if dims else values.square()
