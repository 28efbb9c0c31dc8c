"""For each operation of torch that has a bound, the rule that derives its result from its operands."""

from . import activations, arithmetic, layers, layout  # noqa: F401
from .table import RULES, Rule

__all__ = ["RULES", "Rule"]
