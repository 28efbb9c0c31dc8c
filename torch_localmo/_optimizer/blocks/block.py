"""One block of weights: it fetches the operands of a geometry's functions, and stores their results."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from ..._geometry import Coefficients, Geometry, Operands, Scratch, Term
from ..._geometry.arc import Measured, along_free_arc, measure, measure_by_share, near_free, squared_slope
from ...constraints import Constraint
from ...constraints.retraction import Clamp, Retraction
from ...constraints.storing import nearest_stored_point
from ..ranks.shards import shard_count
from .span import Buffer, Span, Temporaries, Workspace


class Stepper(ABC):
    """Weights that share a set, a geometry and a step count. A step calls these methods in order."""

    cap: float
    coefficients: Coefficients
    geometry: Geometry
    retraction: Retraction
    # How many ranks' terms add up to the whole, or None if one rank alone reports them.
    shards: int | None

    @abstractmethod
    def begin(self, grads: list[Tensor], coefficients: Coefficients, cap: float) -> None: ...

    @abstractmethod
    def observe(self) -> Term | None:
        """Fold the gradient into the state, and return `<n, u>`."""

    @abstractmethod
    def squared_size(self) -> Term | None:
        """`|x|²`, in the Euclidean norm."""

    @abstractmethod
    def go_to(self, gamma: float) -> Measured | None:
        """Set the weights to `z(γ)`. It may be called again with another γ."""

    @abstractmethod
    def stay(self) -> None:
        """In place of a move: project the weights, and leave those inside their set untouched."""

    @abstractmethod
    def end(self) -> None:
        """Let go of the gradients, so that `zero_grad` frees them."""

    def exactly(self, measured: Measured) -> Measured:
        """The last move, where `go_to` gave only a bound on its length. It works until the next `begin`."""
        return measured


class Block(Stepper):
    """The step for any set and geometry.

    Args:
        state: The geometry's tensors, in the span's shape.
    """

    def __init__(
        self,
        span: Span,
        state: Mapping[str, Tensor],
        geometry: Geometry,
        constraint: Constraint | None,
        retraction: Retraction,
        workspace: Workspace,
    ) -> None:
        self.span, self.state, self.geometry = span, state, geometry
        self.constraint, self.retraction, self._workspace = constraint, retraction, workspace
        self.shards = shard_count(span.params[0])

    @cached_property
    def temporaries(self) -> Temporaries:
        return self._workspace.temporaries(self.span)

    @cached_property
    def previous(self) -> Buffer:
        """The weights as the step found them."""
        return self.span.buffer()

    def begin(self, grads: list[Tensor], coefficients: Coefficients, cap: float) -> None:
        self.grads, self.coefficients, self.cap = self.span.pieces(grads), coefficients, cap
        self.moves = 0

    def observe(self) -> Term:
        operands = self._operands_at_start()
        self.geometry.accumulate(self.state, operands.grad, self.coefficients)
        return self.aim(operands)

    def aim(self, operands: Operands | None = None) -> Term:
        """`<n, u>`, once the gradient is in the state."""
        n, u = self.geometry.direction(
            operands or self._operands_at_start(), self.coefficients, self._scratch
        )
        return squared_slope(self.geometry, n, u, self.coefficients)

    def squared_size(self) -> Term:
        x = self.previous.whole if self.moves else self._weights()
        return x.square().sum(), 1.0

    def go_to(self, gamma: float) -> Measured:
        x, k, (_, spare, point) = self._start(), self.coefficients, self.temporaries
        # What cannot fail may work in the weights' own memory.
        own = None if self.retraction.waits else self.span.view(self.span.pieces(self.span.params))
        operands = self._operands_for_move(x)
        n, z = self.geometry.descend(operands, gamma, k, self._scratch, point.whole if own is None else own)
        self.retraction.retract(z, x, gamma * self.geometry.spectral_norm(x))
        if z is not own:
            self._store(z)
        return self._measure(n, torch.sub(x, z, out=spare.whole), gamma)

    def stay(self) -> None:
        if isinstance(self.retraction, Clamp):
            point = self.temporaries.point.whole.copy_(self._weights())
            self.retraction.retract(point, point)
            self._store(point)
        elif self.constraint is not None:
            for param in self.span.params:
                param.copy_(nearest_stored_point(self.constraint, param))

    def end(self) -> None:
        del self.grads

    def _operands_for_move(self, x: Tensor) -> Operands:
        # Computing the direction again costs no more than fetching it, and saves a copy of the weights.
        return Operands(self.state, self._gradient(), x)

    def _measure(self, n: Tensor, step: Tensor, gamma: float) -> Measured:
        spare = self.temporaries.point.whole
        return measure(self.geometry, self.state, n, step, gamma, self.coefficients, self._is_rough(), spare)

    def _is_rough(self) -> bool:
        """Whether a bound will do for the length of the current move."""
        return False

    @cached_property
    def _scratch(self) -> Scratch:
        return Scratch(self.temporaries.first.whole, self.temporaries.second.whole)

    def _start(self) -> Tensor:
        """Count a move, and return the point that it starts from."""
        self.moves += 1
        if self.moves == 1:
            torch._foreach_copy_(self.previous.parts, self.span.pieces(self.span.params))
        return self.previous.whole

    def _operands_at_start(self) -> Operands:
        x = None if self.coefficients.weight_decay is None else self._weights()
        return Operands(self.state, self._gradient(), x)

    def _gradient(self) -> Tensor:
        return self.span.read(self.grads, lambda: self.temporaries.first)

    def _weights(self) -> Tensor:
        return self.span.read(self.span.pieces(self.span.params), lambda: self.temporaries.point)

    def _store(self, point: Tensor) -> None:
        """Write the point, which lies in the temporary of that name."""
        stored = self.retraction.stored(point)
        parts = self.temporaries.point.parts if stored is point else self.span.buffer(stored).parts
        torch._foreach_copy_(self.span.pieces(self.span.params), parts)


class BoxBlock(Block):
    """A box's first move, which is nearly always its last, saves a pass by only bounding its length."""

    def exactly(self, measured: Measured) -> Measured:
        step = torch.sub(self.previous.whole, self._weights(), out=self.temporaries.second.whole)
        length = self.geometry.squared_length(
            self.state, step, self.coefficients, self.temporaries.point.whole
        )
        return measured._replace(squared_length=length)

    def _is_rough(self) -> bool:
        return self.moves == 1


class HeadingBlock(Block):
    """For a costly geometry: it computes the direction once a step."""

    @cached_property
    def heading(self) -> Buffer:
        """`u`, as the geometry returned it."""
        return self.span.buffer()

    def aim(self, operands: Operands | None = None) -> Term:
        scratch = Scratch(self.temporaries.first.whole, self.heading.whole)
        n, u = self.geometry.direction(operands or self._operands_at_start(), self.coefficients, scratch)
        self._slope = squared_slope(self.geometry, n, u, self.coefficients)
        return self._slope

    def _operands_for_move(self, x: Tensor) -> Operands:
        return Operands(self.state, self._gradient(), x, self.heading.whole)

    def _measure(self, n: Tensor, step: Tensor, gamma: float) -> Measured:
        self._measured = measure_by_share(n, self.heading.whole, step, self._slope)
        return near_free(self._measured, self._slope, gamma)

    def exactly(self, measured: Measured) -> Measured:
        return self._measured


class FreeBlock(HeadingBlock):
    """Weights with no set. Their arc is straight, so they move along it in place and need no measuring."""

    def begin(self, grads: list[Tensor], coefficients: Coefficients, cap: float) -> None:
        super().begin(grads, coefficients, cap)
        self._gamma = 0.0

    def go_to(self, gamma: float) -> Measured:
        scale = (self._gamma - gamma) * self.geometry.unit(self.coefficients)
        torch._foreach_add_(self.span.pieces(self.span.params), self.heading.parts, alpha=scale)
        self._gamma, self._measured = gamma, along_free_arc(self._slope, gamma)
        return self._measured
