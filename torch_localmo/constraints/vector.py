"""Sets that treat a tensor as one long vector, or as a stack of rows."""

import torch
from torch import Tensor

from ._numerics.precision import as_double, widest_dtype
from .arguments import as_size
from .base import Constraint, checked
from .norm_ball import NormBall
from .registry import register_constraint


@register_constraint("l2_ball")
class L2Ball(NormBall):
    """`|x|₂ <= radius`. With `per_row`, this holds for each `x[i]`: the max-norm constraint.

    Example:
        >>> import torch
        >>> L2Ball(2.5).project(torch.tensor([3.0, 4.0]))
        tensor([1.5000, 2.0000])
        >>> L2Ball(1.0, per_row=True).project(torch.tensor([[3.0, 4.0], [0.0, 0.5]]))
        tensor([[0.6000, 0.8000],
                [0.0000, 0.5000]])
    """

    _holds_complex = True

    def __init__(self, radius: float = 1.0, per_row: bool = False) -> None:
        super().__init__(radius)
        if per_row not in (True, False):
            raise ValueError(f"per_row must be True or False; got {per_row!r}.")
        self.per_row = bool(per_row)

    @checked
    def project(self, x: Tensor) -> Tensor:
        norms = self._sizes(x)
        shrink = torch.where(norms > self.radius, self.radius / norms, 1.0)
        return x * shrink.to(x.dtype)

    def check(self, x: Tensor) -> None:
        if self.per_row and x.ndim < 2:
            raise ValueError(
                f"l2_ball with per_row=True needs a matrix or a kernel; got shape {tuple(x.shape)}. "
                "Put vectors and flattened parameters in another group."
            )

    def coupled_dims(self, x: Tensor) -> tuple[int, ...]:
        return tuple(range(1 if self.per_row else 0, x.ndim))

    def _sizes(self, x: Tensor) -> Tensor:
        dims = self.coupled_dims(x)
        return torch.linalg.vector_norm(x, dim=dims or None, keepdim=True, dtype=widest_dtype(x.device))  # type: ignore[no-any-return]


@register_constraint("l1_ball")
class L1Ball(NormBall):
    """`Σ|x| <= radius`.

    The projection shrinks all magnitudes by the same amount, so small entries become exactly zero.

    Example:
        >>> import torch
        >>> L1Ball(3.0).project(torch.tensor([3.0, -2.0, 0.5]))
        tensor([ 2., -1.,  0.])
    """

    @checked
    def project(self, x: Tensor) -> Tensor:
        magnitudes = as_double(x).abs()
        if magnitudes.sum() <= self.radius:
            return x.clone()
        return project_on_simplex(magnitudes, self.radius).to(x) * x.sign()

    def _sizes(self, x: Tensor) -> Tensor:
        return x.abs().sum()


@register_constraint("simplex")
class Simplex(Constraint):
    """`x >= 0` and `Σx = total`.

    Example:
        >>> import torch
        >>> Simplex().project(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    def __init__(self, total: float = 1.0) -> None:
        self.total = as_size(total, "total")

    @checked
    def project(self, x: Tensor) -> Tensor:
        wide = as_double(x)
        rounding = 4 * torch.finfo(x.dtype).eps * self.total
        if wide.min() >= 0 and (wide.sum() - self.total).abs() <= rounding:
            return x.clone()
        return project_on_simplex(wide, self.total).to(x)

    def boundary_fraction(self, x: Tensor) -> float:
        """The share of entries at zero."""
        return float((x <= 0).float().mean())

    def _round_inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        rounded = x.to(dtype).flatten().clone()
        # Hand the sum's error to whichever entry can absorb most of it, until none is left.
        for _ in range(8):
            wide = as_double(rounded)
            error = self.total - wide.sum()
            mended = (wide + error).clamp(min=0).to(dtype)
            best = int((mended.double() - wide - error).abs().argmin())
            rounded[best] = mended[best]
        return rounded.view(x.shape)


def project_on_simplex(x: Tensor, total: float) -> Tensor:
    """Return `max(x - level, 0)`, with the level at which it sums to `total` (Held et al., 1974)."""
    # Measuring from the top keeps the sum exact however far away x is.
    x = x - x.max()
    # Written so that NaN is kept, and spreads to the result.
    descending = x[~(x < -total)].sort(descending=True).values
    counts = torch.arange(1, len(descending) + 1, device=x.device)
    level = ((descending.cumsum(0) - total) / counts).max()
    return (x - level).clamp(min=0)
