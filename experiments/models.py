"""The networks that the experiments train."""

from torch_localmo._training.models import mlp

__all__ = ["mlp"]
