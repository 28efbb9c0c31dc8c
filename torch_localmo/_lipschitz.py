"""An upper bound on a network's Lipschitz constant: the product of its layers' bounds."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module
from torch.nn.utils import parametrize

from .constraints._numerics.precision import as_double

# A subclass may redefine these and still compute what its base does.
_HARMLESS = {"__init__", "__repr__", "__getstate__", "__deepcopy__", "extra_repr", "reset_parameters"}


class _UnboundedError(Exception):
    """Its text completes the sentence "Cannot bound the layer: ..."."""


@torch.no_grad()
def lipschitz_bound(model: nn.Module) -> float:
    """A number `L` with `|model(x) - model(y)| <= L |x - y|` in the Euclidean norm, for inputs of any size.

    The model is an `nn.Sequential`, nested or not, or a single layer: linear, convolution, activation,
    pooling, reshaping, or batch norm and dropout in eval mode.

    Raises:
        ValueError: For any other module, and for one with hooks or a `forward` of its own.

    Example:
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 4))
        >>> for layer in model[0], model[2]:
        ...     layer.weight.data = 3 * nn.init.orthogonal_(layer.weight.data)
        >>> round(lipschitz_bound(model), 3)
        9.0
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"lipschitz_bound takes an nn.Module; got {type(model).__name__}.")
    return _bound(model, "model")


def _bound(module: nn.Module, path: str) -> float:
    try:
        kind = _known_kind(module)
        if kind is not nn.Sequential:
            return float(_RULES[kind](module))
    except _UnboundedError as reason:
        raise ValueError(f"Cannot bound {path} ({type(module).__name__}): {reason}") from None
    # Unlike `named_children`, this lists a layer as often as it is applied.
    layers: dict[str, Any] = module._modules
    return math.prod((_bound(layer, f"{path}.{name}") for name, layer in layers.items()), start=1.0)


def _known_kind(module: nn.Module) -> type:
    """The class of torch whose forward pass the module runs, unchanged."""
    kind = next((cls for cls in type(module).__mro__ if cls in _RULES or cls is nn.Sequential), None)
    if kind is None:
        raise _UnboundedError(
            "no bound is known for its forward pass. Pass an nn.Sequential of linear, convolution, "
            "activation, pooling and batch norm layers, without a wrapper."
        )
    hooks = module._forward_hooks or module._forward_pre_hooks
    if hooks or torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks:
        raise _UnboundedError(
            "a forward hook may change what it computes. Remove the hook; for spectral_norm or "
            "weight_norm, use the one in torch.nn.utils.parametrizations."
        )
    additions = [module, *(cls for cls in type(module).__mro__ if cls not in kind.__mro__)]
    for name in sorted({name for addition in additions for name in vars(addition)} - _HARMLESS):
        if callable(getattr(kind, name, None)):
            raise _UnboundedError(f"it overrides {kind.__name__}.{name}. Use torch's own layers.")
    if parametrize.is_parametrized(module):
        _require_eval(
            module.get_submodule("parametrizations").modules(), "its weight may change at each call"
        )
    return kind


def _require_eval(modules: Iterable[nn.Module], otherwise: str) -> None:
    if any(module.training for module in modules):
        raise _UnboundedError(f"in training mode {otherwise}. Call model.eval() first.")


def _real(values: Tensor) -> Tensor:
    if values.is_complex() or not values.isfinite().all():
        raise _UnboundedError("its weights must be real and finite.")
    return as_double(values)


def _operator_norm(weight: Tensor, groups: int = 1) -> float:
    matrices = _real(weight).flatten(1).unflatten(0, (groups, -1))
    # The margin covers the SVD's own rounding.
    return float(torch.linalg.matrix_norm(matrices, 2).max()) * (1 + 1e-13)


def _per_dim(value: Any, dims: int) -> list[Any]:
    values = list(value) if isinstance(value, Iterable) else [value]
    return values * dims if len(values) == 1 else values


def _overlaps(layer: Any, dims: int) -> list[int]:
    """Along each dimension, the most windows that can hold one entry of the padded input."""
    options = layer.kernel_size, layer.stride or layer.kernel_size, getattr(layer, "dilation", 1)
    return [
        math.ceil(size * math.gcd(stride, dilation) / stride)
        for size, stride, dilation in zip(*(_per_dim(option, dims) for option in options), strict=True)
    ]


def _convolution(layer: Any) -> float:
    """Each output is the kernel's matrix times a window, and the windows repeat entries of the input.

    A transposed convolution is the adjoint of one with the same weight, and has the same norm.
    """
    weight, repeats = layer.weight, 1
    # This is what `forward` pads by, also for padding="same".
    padding = layer._reversed_padding_repeated_twice[::-1]
    if tuple(weight.shape[2:]) != tuple(layer.kernel_size):
        raise _UnboundedError(f"its weight does not have the kernel size {layer.kernel_size}.")
    for dim, overlap in enumerate(_overlaps(layer, weight.ndim - 2)):
        sides, size = padding[2 * dim : 2 * dim + 2], layer.kernel_size[dim]
        if layer.padding_mode == "zeros":
            repeats *= overlap
        elif layer.padding_mode == "replicate":
            repeats *= overlap * (1 + sum(sides))
        elif layer.padding_mode == "circular" and 0 < sum(sides) <= layer.dilation[dim] * (size - 1):
            repeats *= size  # No tap comes round to the same entry twice.
        else:
            repeats *= overlap * (1 + sum(side > 0 for side in sides))
    return _operator_norm(weight, layer.groups) * math.sqrt(repeats)


def _max_pool(dims: int) -> Callable[[Any], float]:
    return lambda layer: math.sqrt(math.prod(_overlaps(layer, dims)))


def _average_pool(dims: int) -> Callable[[Any], float]:
    def bound(layer: Any) -> float:
        area, repeats = math.prod(_per_dim(layer.kernel_size, dims)), math.prod(_overlaps(layer, dims))
        divisor = getattr(layer, "divisor_override", None)
        padded = any(_per_dim(layer.padding, dims))
        if divisor is None and (layer.ceil_mode or (padded and not layer.count_include_pad)):
            return math.sqrt(repeats)  # A window at the edge may average a single entry.
        return math.sqrt(repeats * area) / abs(divisor or area)

    return bound


def _adaptive_pool(dims: int) -> Callable[[Any], float]:
    # The worst input has one entry, which every output repeats.
    return lambda layer: math.sqrt(math.prod(size or 1 for size in _per_dim(layer.output_size, dims)))


def _batch_norm(layer: Any) -> float:
    if layer.running_var is None:
        raise _UnboundedError("it divides by the batch's own spread. Use track_running_stats=True.")
    _require_eval([layer], "it divides by the batch's own spread")
    gains = 1.0 if layer.weight is None else _real(layer.weight).abs()
    return float((gains * (_real(layer.running_var) + layer.eps).rsqrt()).max())


def _dropout(layer: Any) -> float:
    _require_eval([layer] if layer.p > 0 else [], "it is random")
    return 1.0


def _softplus(layer: Any) -> float:
    if layer.threshold < 20:  # At torch's default of 20, the jump is below 32-bit rounding.
        raise _UnboundedError("it jumps at its threshold. Keep the default threshold.")
    return 1.0


def _constant(bound: float, *kinds: type) -> dict[type, Callable[[Any], float]]:
    return dict.fromkeys(kinds, lambda _: bound)


_RULES: dict[type, Callable[[Any], float]] = {
    nn.Linear: lambda layer: _operator_norm(layer.weight),
    **dict.fromkeys([nn.Conv1d, nn.Conv2d, nn.Conv3d], _convolution),
    **dict.fromkeys([nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d], _convolution),
    **{
        getattr(nn, f"{name}{dims}d"): rule(dims)
        for name, rule in [
            ("MaxPool", _max_pool),
            ("AvgPool", _average_pool),
            ("AdaptiveMaxPool", _adaptive_pool),
            ("AdaptiveAvgPool", _adaptive_pool),
        ]
        for dims in (1, 2, 3)
    },
    **dict.fromkeys([nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm], _batch_norm),
    **dict.fromkeys([nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d], _dropout),
    **_constant(1.0, nn.Identity, nn.Flatten, nn.Unflatten, nn.PixelShuffle, nn.PixelUnshuffle),
    **_constant(1.0, nn.ZeroPad1d, nn.ZeroPad2d, nn.ZeroPad3d),
    # An activation's bound is its steepest slope, rounded up.
    **_constant(1.0, nn.ReLU, nn.ReLU6, nn.Hardtanh, nn.Tanh, nn.Softsign, nn.LogSigmoid),
    **_constant(1.0, nn.Softshrink, nn.Tanhshrink),
    **_constant(0.25, nn.Sigmoid),
    **_constant(0.16667, nn.Hardsigmoid),
    **_constant(0.5, nn.Softmax),
    **_constant(1.0886, nn.Mish),
    **_constant(1.0999, nn.SiLU),
    **_constant(1.129, nn.GELU),
    **_constant(1.5, nn.Hardswish),
    **_constant(1.7581, nn.SELU),
    nn.LeakyReLU: lambda layer: max(1.0, abs(layer.negative_slope)),
    nn.PReLU: lambda layer: max(1.0, float(_real(layer.weight).abs().max())),
    nn.ELU: lambda layer: max(1.0, abs(layer.alpha)),
    nn.CELU: lambda layer: 1.0 if layer.alpha > 0 else math.inf,
    nn.Softplus: _softplus,
}
