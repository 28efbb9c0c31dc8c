"""The points that several sets have in common."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from .base import Constraint, checked
from .precision import as_double
from .registry import ConstraintLike, make_constraint, register_constraint
from .splitting import project_by_splitting


@register_constraint("intersection")
class Intersection(Constraint):
    """The points that lie in each of `sets`.

    The projection is iterative, and costs tens to hundreds of its members' projections when two or
    more of them are active.
    """

    def __init__(self, sets: Iterable[ConstraintLike]) -> None:
        if isinstance(sets, Constraint | Mapping | str):
            raise ValueError(f"sets must be a list of constraints; got {sets!r}.")
        self.sets: list[Constraint] = []
        for member in map(make_constraint, sets):
            self.sets += member.sets if isinstance(member, Intersection) else [member]
        if not self.sets:
            raise ValueError("An intersection needs at least one set.")

    @checked
    def project(self, x: Tensor) -> Tensor:
        point = as_double(x)
        rounding = max(torch.finfo(x.dtype).eps, 1e-12)
        if self._holds(point, rounding):
            return x.clone()
        # If one member's nearest point lies in all the others, it is the answer.
        for member in self.sets:
            if self._holds(nearest := member.project(point), 1e-14):
                return nearest.to(x)
        return project_by_splitting(point, self.sets).to(x)

    def violation(self, x: Tensor) -> float:
        """The largest of the members' violations."""
        return max(member.violation(x) for member in self.sets)

    def check(self, x: Tensor) -> None:
        for member in self.sets:
            member.check(x)

    def coupled_dims(self, x: Tensor) -> tuple[int, ...]:
        return tuple(sorted({dim for member in self.sets for dim in member.coupled_dims(x)}))

    def boundary_fraction(self, x: Tensor) -> float:
        """The largest of the members' shares."""
        return max(member.boundary_fraction(x) for member in self.sets)

    def _holds(self, x: Tensor, tolerance: float) -> bool:
        return all((member.project(x) - x).norm() <= tolerance * x.norm() for member in self.sets)
