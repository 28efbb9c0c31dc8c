"""Projecting on an intersection when only its members' projections are known."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from .errors import EmptySetError

Projection: TypeAlias = Callable[[Tensor], Tensor]

_MAX_ITERATIONS = 5000
_REBALANCE_EVERY = 40
_MEMORY = 10


def project_by_splitting(x: Tensor, sets: Sequence[Projection], tolerance: float) -> Tensor:
    """Minimise `|z - x|²` over the intersection by Douglas–Rachford splitting, to a relative `tolerance`.

    Dykstra's method needs a number of sweeps proportional to the distance of `x`, and the oracles
    project from very far away. Here the penalty absorbs that distance.
    """
    first, *others = sets
    z = _sweep(x, sets)
    size = float(z.norm()) or float(x.norm()) or 1.0
    penalty = max(1.0, float((x - z).norm()) / size)
    # If the sets do not meet, the penalty grows without end.
    hopeless = 1e15 * penalty

    def consensus(anchors: Tensor) -> Tensor:
        return first((x + penalty * anchors.sum(0)) / (1 + penalty * len(others)))

    anchors, mixer = z.expand(len(others), *z.shape), _AndersonMixer()
    for iteration in range(1, _MAX_ITERATIONS + 1):
        z = consensus(anchors)
        copies = torch.stack([member(2 * z - a) for member, a in zip(others, anchors, strict=True)])
        disagreement = float((copies - z).norm())
        if not disagreement > tolerance * size or penalty > hopeless:
            break
        image = anchors + copies - z
        anchors = mixer.mix(image, copies - z)
        if iteration % _REBALANCE_EVERY == 0:
            # Balance the primal and dual residuals, as ADMM does (Boyd et al., 2011, section 3.4.1).
            ahead = consensus(image)
            ratio = float((copies - ahead).norm() / ((z - ahead).norm() + tolerance * size))
            if not 0.5 < (change := min(4.0, max(0.25, math.sqrt(ratio)))) < 2:
                penalty *= change
                anchors, mixer = ahead + (image - ahead) / change, _AndersonMixer()
    if disagreement > 1e-4 * size:
        raise EmptySetError
    if disagreement > 1e-8 * size:
        warnings.warn("The sets of an intersection barely meet, so the projection is inexact.", stacklevel=2)
    return _sweep(z, sets)


class _AndersonMixer:
    """Speeds up a fixed-point iteration: it blends the last images so that their residuals cancel."""

    def __init__(self) -> None:
        self._history: deque[tuple[Tensor, Tensor]] = deque(maxlen=_MEMORY + 1)

    def mix(self, image: Tensor, residual: Tensor) -> Tensor:
        if len(self._history) > 1 and residual.norm() > 2 * self._history[-1][1].norm():
            # The last blend made things worse: go on from the plain iterate that it replaced.
            plain = self._history[-1][0]
            self._history.clear()
            return plain.view(image.shape)
        self._history.append((image.flatten(), residual.flatten()))
        if len(self._history) == 1:
            return image
        images, residuals = (torch.stack(column).diff(dim=0) for column in zip(*self._history, strict=True))
        gram = residuals @ residuals.T
        gram.diagonal().add_(1e-12 * (gram.trace() + images.square().sum()) + torch.finfo(gram.dtype).tiny)
        weights: Tensor = torch.linalg.solve(gram, residuals @ residual.flatten())
        return image - (weights @ images).view(image.shape)


def _sweep(x: Tensor, sets: Sequence[Projection]) -> Tensor:
    for member in sets:
        x = member(x)
    return x
