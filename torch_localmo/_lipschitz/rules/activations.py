"""Activations. The bound of one that acts on each entry alone is its steepest slope, rounded up."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..refusal import PASS_AN_EXAMPLE, Refusal
from ..training import max_min
from ..values import Normalized, Signal, constant
from .table import RULES, Rule, rule

SLOPES = {
    "relu relu6 hardtanh tanh softsign logsigmoid softshrink tanhshrink abs absolute sin cos atan": 1.0,
    "sigmoid": 0.25,
    "hardsigmoid": 0.16667,
    "mish": 1.0886,
    "silu": 1.0999,
    "gelu": 1.129,
    "hardswish": 1.5,
    "selu": 1.7581,
}


def _with_slope(slope: float) -> Callable[..., Signal]:
    # No option of these changes the slope.
    return lambda x, *_, **__: x.times(slope)


for _names, _slope in SLOPES.items():
    rule(_names, "torch F Tensor operator")(_with_slope(_slope))

RULES[max_min] = Rule(_with_slope(1.0), joins=False, measures=False, is_view=False)


@rule("leaky_relu")
def _leaky_relu(x: Signal, negative_slope: float = 0.01) -> Signal:
    return x.times(max(1.0, float(constant(negative_slope).abs())))


@rule("prelu")
def _prelu(x: Signal, weight: Tensor) -> Signal:
    return x.times(max(1.0, float(constant(weight).abs().max())))


@rule("elu")
def _elu(x: Signal, alpha: float = 1.0) -> Signal:
    return x.times(max(1.0, float(constant(alpha).abs())))


@rule("celu")
def _celu(x: Signal, alpha: float = 1.0) -> Signal:
    return x.times(1.0 if alpha > 0 else math.inf)


@rule("softplus")
def _softplus(x: Signal, beta: float = 1.0, threshold: float = 20.0) -> Signal:
    if threshold < 20:  # At torch's default of 20, the jump is below 32-bit rounding.
        raise Refusal("it jumps at its threshold. Keep the default threshold.")
    return x.times(1.0)


@rule("softmax")
def _softmax(x: Signal, dim: int | None = None, *_: Any, **__: Any) -> Signal:
    return _normalized(x, dim, 0.5)


@rule("log_softmax")
def _log_softmax(x: Signal, dim: int | None = None, *_: Any, **__: Any) -> Signal:
    if dim is None or not isinstance(classes := x.shape.size(dim), int):
        raise Refusal(f"its bound depends on the number of classes. Give it a dim. {PASS_AN_EXAMPLE}")
    return _normalized(x, dim, math.sqrt(classes))  # The norm of I - 1 pᵀ


def _normalized(x: Signal, dim: int | None, bound: float) -> Signal:
    is_last = dim is not None and x.shape.position(dim) == -1
    return Signal(x.change * bound, x.shape, Normalized(x) if is_last else None)
