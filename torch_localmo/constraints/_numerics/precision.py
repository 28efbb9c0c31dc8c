"""Which floating-point type the arithmetic runs in."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

HALF_DTYPES = (torch.float16, torch.bfloat16)
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float32 if dtype in HALF_DTYPES else dtype


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def widen(x: Tensor) -> Tensor:
    """`x` in at least 32 bits."""
    return x.to(working_dtype(x.dtype))


def as_double(x: Tensor) -> Tensor:
    """`x` in 64 bits, moved to the CPU if its device has no such type."""
    return (x.cpu() if x.device.type == "mps" else x).double()


def has_bf16_products(device: torch.device) -> bool:
    """Whether the hardware multiplies bf16 matrices. Without it, they are far slower than fp32 ones."""
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.get_device_capability(device)[0] >= 8
    if device.type != "cpu" or not (torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled):
        return False
    return any(getattr(torch.cpu, f"_is_{unit}_supported", bool)() for unit in ("avx512_bf16", "amx_tile"))


def full_precision_products() -> AbstractContextManager[object]:
    """Inside, products of fp32 matrices keep their precision, even if the script has allowed TF32 or bf16.

    torch's switches belong to the script and to all its threads, so they are only read.
    """
    return _WideProducts() if products_are_reduced() else nullcontext()  # type: ignore[no-untyped-call]


def products_are_reduced() -> bool:
    # From torch 2.9 on, each backend has a switch of its own, and the general one may be unreadable.
    if hasattr(torch._C, "_get_fp32_precision_getter"):
        backends: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
        return any(backend.matmul.fp32_precision not in ("ieee", "none") for backend in backends)
    return torch.get_float32_matmul_precision() != "highest"


class _WideProducts(TorchDispatchMode):
    def __torch_dispatch__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name, options = func.__name__.partition(".")[0], dict(kwargs or {})
        if name.rstrip("_") not in _PRODUCTS or args[0].dtype != torch.float32:
            return func(*args, **options)
        product = _wide_product(*args[-2:]).mul_(options.get("alpha", 1))
        if len(args) == 3 and options.get("beta", 1) != 0:
            product.add_(args[0], alpha=options.get("beta", 1))
        out = args[0] if name.endswith("_") else options.get("out")
        return product.float() if out is None else out.resize_(product.shape).copy_(product)


def _wide_product(a: Tensor, b: Tensor) -> Tensor:
    if not a.is_cuda:
        return a @ b if a.device.type == "mps" else a.double() @ b.double()
    # Most GPUs are slow in fp64. TF32 holds each factor's leading 11 bits exactly, and then the next 11.
    a_high, b_high = ((x.view(torch.int32) + (1 << 12) & -(1 << 13)).view(torch.float32) for x in (a, b))
    return (a - a_high) @ b_high + a_high @ (b - b_high) + a_high @ b_high
