"""Sums, products with constants, extremes and reductions."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..changes import Change, side_by_side
from ..refusal import PASS_AN_EXAMPLE, Refusal
from ..shapes import Shape, broadcast, broadcast_with_constant, product
from ..values import Layer, Signal, Sorted, constant
from .table import rule

_ALL = "torch Tensor operator"


@rule("add sub subtract", _ALL, joins=True)
def _add(x: Any, other: Any, *, alpha: float = 1.0) -> Signal:
    """No bound depends on a sign, so this subtracts too."""
    if isinstance(x, Signal) and isinstance(other, Signal):
        shape, first, second = _aligned(x, other)
        return Signal(first + second * float(constant(alpha).abs()), shape)
    if isinstance(x, Signal):
        return shifted(x, constant(other))
    return shifted(other, constant(x)).times(float(constant(alpha).abs()))


@rule("mul multiply", _ALL, joins=True)
def _multiply(x: Any, other: Any) -> Signal:
    if isinstance(x, Signal) and isinstance(other, Signal):
        raise _unbounded("a product of two values that depend on the input")
    return scaled(x, constant(other)) if isinstance(x, Signal) else scaled(other, constant(x))


@rule("div divide true_divide truediv", _ALL, joins=True)
def _divide(x: Any, other: Any, *, rounding_mode: str | None = None) -> Signal:
    if isinstance(other, Signal) or rounding_mode is not None:
        raise _unbounded("a division that rounds, or one by a value that depends on the input,")
    return scaled(x, constant(1 / constant(other)))


@rule("neg negative", _ALL)
def _negate(x: Signal) -> Signal:
    return scaled(x, constant(-1))


def shifted(x: Signal, offsets: Tensor) -> Signal:
    shape, repeats = broadcast_with_constant(x.shape, offsets.shape)
    return Signal(x.cause, shape) if repeats == 1 else x.times(math.sqrt(repeats), shape)


def scaled(x: Signal, gains: Tensor) -> Signal:
    """Gains that differ only between the channels of a linear layer's output fold into that layer."""
    shape, repeats = broadcast_with_constant(x.shape, gains.shape)
    if isinstance(layer := x.cause, Layer) and repeats == 1:
        if gains.numel() == 1 and layer.channels == -1:
            return Signal(layer._replace(weight=layer.weight * gains.item()), shape)
        if gains.ndim >= -layer.channels and 1 < gains.shape[layer.channels] == gains.numel():
            return Signal(layer._replace(weight=layer.scaled(layer.weight, gains.flatten())), shape)
    return x.times(float(gains.abs().max()) * math.sqrt(repeats), shape)


@rule("clamp clip clamp_min clamp_max", "torch Tensor")
def _clamp(x: Signal, *limits: Any, **named_limits: Any) -> Signal:
    for limit in (*limits, *named_limits.values()):
        if isinstance(limit, Tensor):
            shape, repeats = broadcast_with_constant(x.shape, limit.shape)
            x = x.times(math.sqrt(repeats), shape)
    return x.times(1.0)


def _register_extreme(name: str, is_larger: bool) -> None:
    @rule(f"{name}imum", "torch Tensor", joins=True)
    def of_two(x: Any, other: Any) -> Signal:
        if not (isinstance(x, Signal) and isinstance(other, Signal)):
            return _clamp(x, other) if isinstance(x, Signal) else _clamp(other, x)
        shape, *changes = _aligned(x, other)
        return Signal(side_by_side(changes), shape, Sorted(frozenset([x, other]), is_larger))

    @rule(name, "torch Tensor", joins=True)
    def of_one_or_two(x: Any, dim: Any = None, keepdim: bool = False, *, other: Any = None) -> Any:
        if isinstance(other := dim if other is None else other, Signal | Tensor):
            return of_two(x, other)
        return _extreme(x, dim, keepdim) if dim is None else _values_only(_extreme(x, dim, keepdim))


_register_extreme("max", is_larger=True)
_register_extreme("min", is_larger=False)


@rule("amax amin", "torch Tensor")
def _extreme(x: Signal, dim: Any = None, keepdim: bool = False) -> Signal:
    return x.times(1.0, _reduced(x.shape, dim, keepdim)[0])


@rule("sort", "torch Tensor")
def _sort(x: Signal, *_: Any, **__: Any) -> Any:
    return _values_only(x.times(1.0))


@rule("mean", "torch Tensor")
def _mean(x: Signal, dim: Any = None, keepdim: bool = False) -> Signal:
    shape, count = _reduced(x.shape, dim, keepdim)
    return x.times(1 / math.sqrt(count or 1), shape)


@rule("sum", "torch Tensor")
def _sum(x: Signal, dim: Any = None, keepdim: bool = False) -> Signal:
    shape, count = _reduced(x.shape, dim, keepdim)
    if count is None:
        raise Refusal(f"a sum's bound grows with its number of terms. {PASS_AN_EXAMPLE}")
    return x.times(math.sqrt(count), shape)


def _reduced(shape: Shape, dim: Any, keepdim: bool) -> tuple[Shape, int | None]:
    """The result's shape, and how many entries go into each of its own."""
    sizes = shape.sizes()
    dims = list(dim) if isinstance(dim, Sequence) else [] if dim is None else [dim]
    if sizes is None:
        count = product([shape.size(one) for one in dims]) if dims else None
        return Shape(), count if isinstance(count, int) else None
    gone = {one % max(1, len(sizes)) for one in dims or range(len(sizes))}
    count = product([size for index, size in enumerate(sizes) if index in gone])
    left = [1 if index in gone else size for index, size in enumerate(sizes) if keepdim or index not in gone]
    return Shape.of(left), count if isinstance(count, int) else None


def _values_only(values: Signal) -> dict[str, Any]:
    return {"values": values, "indices": _unbounded("an index of a largest or sorted entry")}


def _aligned(x: Signal, other: Signal) -> tuple[Shape, Change, Change]:
    shape, first, second = broadcast(x.shape, other.shape)
    return shape, x.change * math.sqrt(first), other.change * math.sqrt(second)


def _unbounded(what: str) -> Refusal:
    return Refusal(f"{what} has no Lipschitz bound.")
