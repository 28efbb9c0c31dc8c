"""Several processes: what they tell each other, and the tensors that are split among them."""

from .group import Ranks, read_numbers

__all__ = ["Ranks", "read_numbers"]
