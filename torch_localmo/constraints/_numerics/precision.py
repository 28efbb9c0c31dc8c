"""Which floating-point type the arithmetic runs in."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

HALF_DTYPES = (torch.float16, torch.bfloat16)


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


@contextmanager
def full_precision_products() -> Iterator[None]:
    """Inside, products of fp32 matrices keep all 24 bits, even if the script has allowed TF32 or bf16."""
    # From torch 2.9 on, each backend has a switch of its own, and the general one may be unreadable.
    backends: list[Any] = [
        getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)
    ]
    switches = {backend: backend.fp32_precision for backend in backends if _has_switch(backend)}
    try:
        general = torch.get_float32_matmul_precision()
    except RuntimeError:
        general = None
    if general == "highest" and set(switches.values()) <= {"ieee", "none"}:
        yield
        return
    _set_precision(general and "highest", dict.fromkeys(switches, "ieee"))
    try:
        yield
    finally:
        _set_precision(general, switches)


def _has_switch(backend: object) -> bool:
    try:
        return hasattr(backend, "fp32_precision")
    except AssertionError:  # What older versions raise for an unknown attribute.
        return False


def _set_precision(general: str | None, switches: dict[Any, str]) -> None:
    if general is not None:
        torch.set_float32_matmul_precision(general)
    for backend, precision in switches.items():
        backend.fp32_precision = precision
