"""`fused=True`: the geometry's functions under `torch.compile`.

The compiler makes one loop of a pure sum, and one of a pure update, but not of a mix. So the slope and each
point of the search are only measured, from moments that are not yet stored, and one last kernel writes the
moments and the weights. That needs no memory beyond the state.

Numbers enter as a tensor and tensors as rows of one width, so that no change of value or size recompiles.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._geometry import Coefficients, Geometry, Operands, Scratch, Term
from ..._geometry.arc import Measured, along_free_arc, measure, squared_slope
from ..._warnings import warn
from ...constraints.retraction import Clamp
from .block import Block
from .span import Span

# With a fixed width the inner loop needs no bounds check, and sums need no compensation.
_WIDTH = 256
# On a CPU, calling the kernels for a block up to this size costs more than the eager step.
CPU_EAGER_SIZE = 1 << 19
_OPTIONS = {
    # Or a CPU kernel first built for a small block would never use a second thread.
    "cpp.dynamic_threads": True,
    # Or the compiler would store the middle of a long formula, in a copy of the weights.
    "realize_opcount_threshold": 1000,
    "realize_reads_threshold": 1000,
    "realize_acc_reads_threshold": 1000,
}


@functools.cache
def can_compile(device: torch.device) -> bool:
    """Whether `torch.compile` works on this device. If not, it warns once."""
    try:
        with torch.no_grad():
            _compiled(torch.neg)(torch.ones(2, device=device))
    except Exception as error:  # Each missing piece of a toolchain has an exception of its own.
        cause = str(error).strip().partition("\n")[0]
        warn(f"fused=True needs torch.compile, which failed ({cause}). LocalLMO runs eagerly instead.")
        return False
    return True


def is_worth_fusing(span: Span) -> bool:
    """The compiler would build kernels of their own for a single row."""
    return span.size > (CPU_EAGER_SIZE if span.device.type == "cpu" else 2 * _WIDTH)


class FusedBlock(Block):
    """Free weights or a box with scalar bounds, in an entrywise geometry."""

    _operands: list[Operands] | None

    def observe(self) -> Term:
        self._gamma, self._operands = 0.0, None
        [self._slope] = self._run(_slope)
        return self._slope, 1.0

    def go_to(self, gamma: float) -> Measured:
        self._gamma, self.moves = gamma, self.moves + 1
        if self.constraint is None:
            self._measured = along_free_arc((self._slope, 1.0), gamma)
            return self._measured
        squared_length, decrease = self._run(_measure)
        self._measured = Measured((squared_length, 1.0), (decrease, 1.0))
        # The search must see the bound that an eager block gives it.
        return Measured((decrease, gamma), (decrease, 1.0)) if self.moves == 1 else self._measured

    def exactly(self, measured: Measured) -> Measured:
        return self._measured

    def stay(self) -> None:
        """The last kernel clamps the weights even if they do not move."""

    def end(self) -> None:
        self._run(_commit)
        if self.span.view(self.span.pieces(self.span.params)) is None:
            self._store(self.temporaries.point.whole)
        self._operands = None
        super().end()

    def _run(self, kernel: Callable[..., list[Tensor]]) -> list[Tensor]:
        span, k = self.span, self.coefficients
        box = self.retraction
        bounds = box.bounds(span.dtype, span.device) if isinstance(box, Clamp) else (-math.inf, math.inf)
        values = [self._gamma, *bounds, *(value or 0.0 for value in k)]
        numbers = torch.tensor(values, dtype=span.dtype, device="cpu").to(span.device, non_blocking=True)
        (rows, *rest), arguments = self._split_operands(), (numbers, k.weight_decay is not None)
        totals = [sums.sum() for sums in _compiled(kernel)(self.geometry, rows, *arguments)]
        for operands in rest:
            totals = [a + b for a, b in zip(totals, kernel(self.geometry, operands, *arguments), strict=True)]
        return totals

    def _split_operands(self) -> list[Operands]:
        """The whole rows, and the few entries after them if there are any."""
        if self._operands is not None:
            return self._operands
        span = self.span
        vectors = [tensor.view(-1) for tensor in (self._gradient(), self._weights(), *self.state.values())]
        end = span.size - span.size % _WIDTH
        parts = [[_rows(vector[:end]) for vector in vectors]]
        if end < span.size:
            parts.append([vector[end:] for vector in vectors])
        operands = [Operands(dict(zip(self.state, part[2:], strict=True)), *part[:2]) for part in parts]
        # Views last for the whole step. Copies lie in temporaries, which the next block overwrites.
        if span.view(self.grads) is not None and span.view(span.pieces(span.params)) is not None:
            self._operands = operands
        return operands


def _slope(geometry: Geometry, operands: Operands, numbers: Tensor, decays: bool) -> list[Tensor]:
    k = _coefficients(numbers, decays)
    n, u = geometry.direction(_accumulated(geometry, operands, k), k, Scratch())
    return [_product(squared_slope(geometry, n, u, k))]


def _measure(geometry: Geometry, operands: Operands, numbers: Tensor, decays: bool) -> list[Tensor]:
    k = _coefficients(numbers, decays)
    operands = _accumulated(geometry, operands, k)
    n, z = _point(geometry, operands, numbers, k)
    measured = measure(geometry, operands.state, n, operands.x - z, 0.0, k, roughly=False)
    return [_product(term) for term in measured]


def _commit(geometry: Geometry, operands: Operands, numbers: Tensor, decays: bool) -> list[Tensor]:
    k = _coefficients(numbers, decays)
    geometry.accumulate(operands.state, operands.grad, k)
    operands.x.copy_(_point(geometry, operands, numbers, k)[1])
    return []


def _accumulated(geometry: Geometry, operands: Operands, k: Coefficients) -> Operands:
    """With the gradient folded into a copy of the state, which the compiler never stores."""
    state = {key: tensor.clone() for key, tensor in operands.state.items()}
    geometry.accumulate(state, operands.grad, k)
    return operands._replace(state=state)


def _point(geometry: Geometry, operands: Operands, numbers: Tensor, k: Coefficients) -> tuple[Tensor, Tensor]:
    """`n` and `z(γ)`."""
    gamma, low, high = numbers[:3].unbind()
    n, y = geometry.descend(operands, gamma, k, Scratch())
    return n, y.clamp(low, high)


def _coefficients(numbers: Tensor, decays: bool) -> Coefficients:
    k = Coefficients(*numbers[3:].unbind())
    return k if decays else k._replace(weight_decay=None)


def _product(term: Term) -> Tensor:
    product: Tensor = term[0] * term[1]
    return product


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, options=_OPTIONS)  # type: ignore[arg-type]


def _rows(vector: Tensor) -> Tensor:
    """Any number of rows. Detached, it is no view, on whose base the compiler would guard."""
    rows = vector.view(-1, _WIDTH).detach()
    torch._dynamo.maybe_mark_dynamic(rows, 0)
    return rows
