"""Which floating-point type the arithmetic runs in."""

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
