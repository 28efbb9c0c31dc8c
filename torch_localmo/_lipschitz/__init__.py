"""Lipschitz bounds of networks, the certificates that follow from them, and what trains such networks."""

from .bound import lipschitz_bound
from .certificates import certified_radius
from .training import MaxMin, margin_loss

__all__ = ["MaxMin", "certified_radius", "lipschitz_bound", "margin_loss"]
