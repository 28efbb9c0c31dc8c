"""The one training loop, for every model and optimizer."""

from .loop import History, Training
from .methods import Method, make_method, warmup_cosine, weight_groups
from .settings import Settings

__all__ = ["History", "Method", "Settings", "Training", "make_method", "warmup_cosine", "weight_groups"]
