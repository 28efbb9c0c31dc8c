"""The paper's step.

    t  = (f - f*) / |g|                              the Polyak radius
    x <- argmin <g, z> over z in the set with |z - x| <= t

The minimiser lies on the arc `z(γ) = Proj(x - γ g)`, at the γ where `|z(γ) - x| = t`.
"""

from typing import NamedTuple, Protocol

from .search import Arc, Rule, Search


class Options(NamedTuple):
    """What all parameter groups share."""

    f_star: float | None
    rule: Rule
    radius_scale: float
    exact: bool
    average: bool


class ModelArc(Arc, Protocol):
    """The arc of a whole model. Lengths are in the norm of its geometry."""

    slope: float  # |g|, in the dual norm
    cap: float  # The largest γ that some group allows
    lowest_cap: float  # The largest γ that every group allows
    momentum: float  # The largest β1
    newest_share: float  # The least share that a momentum gave this step's gradient
    normalized_share: float  # The share of `slope²` from directions that are as long for noise as for signal
    precision: float  # The rounding error of the arithmetic
    tries: int  # How many points an inexact search can afford to measure

    def size(self) -> float:
        """`|x|`."""


def polyak_radius(gap: float, inverse_slope: float) -> float:
    """`(f - f*) / |g|`: the distance at which the linearised loss has fallen to f*."""
    return gap * inverse_slope


def local_lmo_step(arc: ModelArc, rule: Rule, radius: float) -> float:
    """Move to the minimiser within `radius`, to rounding error. Returns its γ."""
    return Search(arc, rule, radius, arc.slope, arc.cap).exact(arc.size(), arc.precision)
