"""Projecting on a box cut by a few slabs, through the dual problem.

With a multiplier λᵢ for each slab, the nearest point is `clip(x - Aᵀλ)`. The dual function is concave
and piecewise quadratic in λ, so Newton steps with an exact line search end on its maximum. The problem
is small, so it runs in NumPy, whose calls are cheaper than torch's.
"""

import bisect
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt

from .errors import EmptySetError

Array: TypeAlias = npt.NDArray[np.float64]
Mask: TypeAlias = npt.NDArray[np.bool_]

# A slab holds once it is missed by less than this share of the point's norm.
_TOLERANCE = 1e-12
# Unit normals count as dependent if a combination of them is shorter than this.
_DEPENDENT = 1e-13


class _Ascent(NamedTuple):
    multipliers: Array  # The direction of λ
    shift: Array  # Aᵀ times that direction
    longest: float  # 1 for a Newton step; infinite where the dual has no curvature


@dataclass(frozen=True)
class Polyhedron:
    """`floor <= z <= ceiling` and `low <= normals @ z <= high`, with normals of length 1."""

    normals: Array
    low: Array
    high: Array
    floor: Array
    ceiling: Array

    def project(self, x: Array) -> Array | None:
        """The nearest point, or None if rounding keeps the iteration from ending."""
        if (self.floor > self.ceiling).any():
            raise EmptySetError
        if not np.isfinite(x).all():
            return np.full_like(x, math.nan)
        multipliers = np.zeros(len(self.normals))
        # Updating x - Aᵀλ step by step keeps the slabs exact, however far away x is.
        shifted, noise = x, _TOLERANCE * np.linalg.norm(x)
        for _ in range(100 + 20 * len(multipliers)):
            z = self._clip(shifted)
            tolerance = _TOLERANCE * float(np.linalg.norm(z) + noise)
            values = self.normals @ z
            # +1 for a slab that acts through its high side, -1 through its low side, 0 for an idle one.
            excess = values - np.clip(values, self.low, self.high)
            sides = np.sign(np.where(multipliers != 0, multipliers, excess * (np.abs(excess) > tolerance)))
            gradient = values - np.where(sides > 0, self.high, np.where(sides < 0, self.low, values))
            if not (np.abs(gradient) > tolerance).any():
                return z

            ascent = self._ascent(gradient, sides, multipliers == 0, z == shifted, tolerance)
            # A multiplier that reaches zero stops the step: its slab lets go.
            shrinking = (ascent.multipliers * sides < 0) & (self.low < self.high)
            to_zero = np.full_like(multipliers, math.inf)
            to_zero[shrinking] = -multipliers[shrinking] / ascent.multipliers[shrinking]
            # Without curvature, a slope of rounding error alone would pass for a proof of emptiness.
            slope = float(ascent.multipliers @ gradient) - (tolerance / 4 if ascent.longest > 1 else 0.0)
            step = self._line_search(shifted, ascent.shift, slope, min(ascent.longest, to_zero.min()))
            multipliers = np.where(to_zero <= step, 0.0, multipliers + step * ascent.multipliers)
            shifted = shifted - step * ascent.shift
        return None

    def _ascent(self, gradient: Array, sides: Array, at_zero: Mask, free: Mask, tolerance: float) -> _Ascent:
        """A direction in which the dual rises, and no multiplier leaves zero to the wrong side."""
        acting = sides != 0
        while True:
            normals, direction = self.normals[acting], np.zeros_like(gradient)
            left, values, right = np.linalg.svd(normals[:, free], full_matrices=False)
            rank = np.count_nonzero(values > _DEPENDENT)
            left, values, right = left[:, :rank], values[:rank], right[:rank]
            curved = left.T @ gradient[acting]
            flat = gradient[acting] - left @ curved
            flat -= left @ (left.T @ flat)
            is_flat = np.linalg.norm(flat) > tolerance / 2
            direction[acting] = flat / np.linalg.norm(flat) if is_flat else left @ (curved / values**2)
            wrong = at_zero & (direction * sides < 0) & (self.low < self.high)
            if not wrong.any():
                break
            acting &= ~wrong
        shift = direction[acting] @ normals
        if is_flat:
            return _Ascent(direction, np.where(free | (np.abs(shift) <= _DEPENDENT), 0.0, shift), math.inf)
        shift[free] = (curved / values) @ right
        return _Ascent(direction, shift, 1.0)

    def _line_search(self, shifted: Array, shift: Array, slope: float, longest: float) -> float:
        """The step at which the dual stops rising. Its slope is linear between the box's breakpoints."""
        start = self._clip(shifted)

        @functools.cache
        def slope_at(step: float) -> float:
            return float(slope - shift @ (start - self._clip(shifted - step * shift)))

        if longest < math.inf and slope_at(longest) >= 0:
            return longest
        moving = shift != 0
        breaks = (np.stack([shifted - self.floor, shifted - self.ceiling])[:, moving] / shift[moving]).ravel()
        steps = [0.0, *np.sort(breaks[(breaks > 0) & (breaks < longest)]).tolist()]
        steps.append(longest if longest < math.inf else 2 * steps[-1] + slope)
        after = bisect.bisect_left(steps, True, lo=1, key=lambda step: slope_at(step) <= 0)
        if after == len(steps):
            unbounded = np.isinf(np.where(shift > 0, self.floor, self.ceiling))
            if (curvature := float(shift[unbounded] @ shift[unbounded])) == 0:
                raise EmptySetError  # The dual rises for ever: Farkas's certificate.
            return steps[-1] + slope_at(steps[-1]) / curvature
        a, b = steps[after - 1], steps[after]
        return a + (b - a) * slope_at(a) / (slope_at(a) - slope_at(b))

    def _clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.floor), self.ceiling)
