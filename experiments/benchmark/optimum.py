"""The optimal loss of a convex task, by a method that shares nothing with the contenders."""

import math

import torch
from torch import Tensor
from torch.func import functional_call, grad_and_value

from torch_localmo import Constraint

from .problems import Problem


def optimal_loss(problem: Problem, constraint: Constraint | None, steps: int = 3000) -> float:
    """Accelerated projected gradient in fp64, with backtracking and restarts."""
    model = problem.make_model().double()
    inputs, targets = (rows.double() for rows in problem.train)
    named = {name: param.detach() for name, param in model.named_parameters()}

    def split(x: Tensor) -> list[Tensor]:
        parts = x.split([param.numel() for param in named.values()])
        return [part.view_as(param) for part, param in zip(parts, named.values(), strict=True)]

    def loss(x: Tensor) -> Tensor:
        weights = dict(zip(named, split(x), strict=True))
        return problem.criterion(functional_call(model, weights, inputs), targets)

    def project(x: Tensor) -> Tensor:
        parts = [constraint.project(p) if constraint and p.ndim > 1 else p for p in split(x)]
        return torch.cat([part.flatten() for part in parts])

    x = ahead = project(torch.cat([param.flatten() for param in named.values()]))
    best, curvature, age = math.inf, 1e-3, 0
    for _ in range(steps):
        grad, value = grad_and_value(loss)(ahead)
        while True:
            step = project(ahead - grad / curvature) - ahead
            if (reached := loss(ahead + step)) <= value + grad @ step + curvature / 2 * step @ step + 1e-15:
                break
            curvature *= 2
        age = age + 1 if reached <= best else 0
        best, previous, x = min(best, float(reached)), x, ahead + step
        ahead = x + age / (age + 3) * (x - previous)
    return best
