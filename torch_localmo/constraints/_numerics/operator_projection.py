"""The nearest kernel whose norm as an operator is at most 1, by ADMM.

The ball asks that the symbol's singular values be at most 1 at every frequency. Asked on a fine grid only,
that splits into a clip of each frequency's matrix and a return to kernels of the given taps. The result may
still exceed 1 a little between the grid's frequencies, which the caller mends by scaling.
"""

import math

import torch
from torch import Tensor

from .phases import Phases
from .symbol import Grid, affordable_grid, frequencies, phase_angles

_SLACKS = (0.0001, 0.0003, 0.001, 0.002, 0.004, 0.009, 0.02)
_WORK = 1e5  # Entries of matrices, times their side, that a grid finer than the last may take
_TOLERANCE = 1e-4
_MOST_ITERATIONS = 400
_REBALANCE_EVERY = 20
_RELAXATION = 1.7


def nearly_nearest(kernel: Tensor, phases: Phases) -> Tensor:
    """For a kernel of 64 bits on the CPU. The result has the form that `phases.split` gives."""
    shape = phases.split(kernel).shape
    # Splitting pads the kernel with taps that must stay 0.
    target, is_tap = (phases.split(x).flatten(1, -3).flatten(2) for x in (kernel, torch.ones_like(kernel)))
    angles = phase_angles(phases.taps, frequencies(_grid(phases)))
    waves = torch.cat([angles.cos(), angles.sin()])

    def symbol(taps: Tensor) -> Tensor:
        return torch.complex(*(waves @ taps).unflatten(2, shape[-2:]).chunk(2, 1))

    def nearest_taps(values: Tensor) -> Tensor:
        taps: Tensor = waves.T @ torch.cat([values.real, values.imag], 1).flatten(2) * is_tap
        return taps / len(angles)

    def sizes(values: Tensor) -> Tensor:
        """Each group's root mean square over the frequencies."""
        norms: Tensor = torch.linalg.vector_norm(values, dim=(1, 2, 3), keepdim=True)
        return norms / math.sqrt(len(angles))

    values = symbol(target)
    clipped = _clip(values / (sizes(values) / min(phases.sides) ** 0.5).clamp(min=1))
    # The penalty absorbs the target's distance, so that a far one takes no more iterations than a near one.
    penalty = 1 + 4 * sizes(values - clipped) / sizes(clipped).clamp(min=1e-300)
    dual = torch.zeros_like(values)
    for iteration in range(1, _MOST_ITERATIONS + 1):
        taps = (target + penalty[..., 0] * nearest_taps(clipped - dual)) / (1 + penalty[..., 0])
        values, previous = symbol(taps), clipped
        dual += previous.lerp(values, _RELAXATION)
        clipped = _clip(dual)
        dual -= clipped
        if iteration % _REBALANCE_EVERY == 0:
            # One frequency that is outside shrinks the whole result, so the worst one counts.
            outside = torch.linalg.matrix_norm(values - clipped).amax(1).view_as(penalty)
            moved = (
                sizes(clipped - previous)
                * penalty
                / (sizes(clipped) + penalty * sizes(dual)).clamp(min=1e-300)
            )
            if max(outside.max(), moved.max()) < _TOLERANCE:
                break
            change = ((outside + 1e-12) / (moved + 1e-12)).sqrt().clamp(0.5, 2)
            penalty, dual = penalty * change, dual / change
    return taps.view(shape)


def _grid(phases: Phases) -> Grid:
    grid = affordable_grid(phases.taps, _SLACKS, _WORK / (phases.groups * max(4, min(phases.sides)) ** 3))
    # With even counts, the frequencies that stand for the pairs ±ω all weigh the same.
    return tuple(points if points == 1 else points + points % 2 for points in grid)


def _clip(matrices: Tensor) -> Tensor:
    """Lower the singular values of wide matrices to at most 1."""
    if matrices.shape[-2] == 1:
        rows: Tensor = matrices / torch.linalg.vector_norm(matrices, dim=-1, keepdim=True).clamp(min=1)
        return rows
    squares, left = torch.linalg.eigh(matrices @ matrices.mH)
    clipped: Tensor = (left * squares.clamp(min=1).rsqrt()[..., None, :]) @ left.mH @ matrices
    return clipped
