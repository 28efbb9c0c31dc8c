"""The library's training loop, and the optimizers that the command can put into it."""

from torch_localmo._training.loop import History, Training
from torch_localmo._training.settings import Settings

from ..moved import keep_importable
from .methods import Method, make_method, warmup_cosine, weight_groups

__all__ = ["History", "Method", "Settings", "Training", "make_method", "warmup_cosine", "weight_groups"]

keep_importable(__name__, "_training", "batches checkpoint loop parallel settings shards")
