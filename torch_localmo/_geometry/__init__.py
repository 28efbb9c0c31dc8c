"""Geometries: the norms in which the trust ball is measured, as functions on one stack of tensors.

A geometry is one file with a subclass of `Geometry`, and one line in `GEOMETRIES`.
"""

from torch import Tensor

from ..constraints import Constraint
from ..constraints.retraction import has_cap
from .adam import AdamGeometry
from .base import Coefficients, Geometry, Operands, Scratch, Term, dot
from .euclidean import EuclideanGeometry
from .spectral import SpectralGeometry

__all__ = ["GEOMETRIES", "Coefficients", "Geometry", "Operands", "Scratch", "Term", "choose_geometry", "dot"]

GEOMETRIES: dict[str, type[Geometry]] = {"adam": AdamGeometry, "spectral": SpectralGeometry}


def choose_geometry(
    name: str | None, x: Tensor, constraint: Constraint | None, batch_dims: int | None, transposed: bool
) -> Geometry:
    """The geometry for a tensor in a set. None names the paper's."""
    if name is None:
        return EuclideanGeometry()
    if batch_dims is None:
        batch_dims = 0 if constraint is None else constraint.batch_dims or 0
    if name == "auto":
        name = "spectral" if has_cap(constraint) else "adam"
    kind = GEOMETRIES[name]
    return (kind if kind.fits(x, batch_dims) else AdamGeometry)(batch_dims, transposed)
