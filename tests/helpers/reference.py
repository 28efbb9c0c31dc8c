"""The default step with a known f*, written to be read: no packing, no short cuts, one tensor at a time."""

import math

import torch

from torch_localmo import Box, SpectralBall

BETA1, BETA2, EPS = 0.9, 0.999, 1e-8


def project(constraint, x):
    if isinstance(constraint, SpectralBall):
        left, values, right = torch.linalg.svd(x, full_matrices=False)
        return (left * values.clamp(max=constraint.radius)) @ right
    return x if constraint is None else constraint.project(x)


class Reference:
    """Follows `weights`, of which each has its entry in `sets`."""

    def __init__(self, weights, sets, f_star, lr, weight_decay, radius_scale):
        self.weights, self.sets = [x.detach().clone() for x in weights], sets
        self.f_star, self.lr, self.weight_decay, self.radius_scale = f_star, lr, weight_decay, radius_scale
        self.means, self.squares = ([torch.zeros_like(x) for x in weights] for _ in range(2))
        self.count, self.mean_slope, self.stretch = 0, 0.0, 1.0

    def step(self, loss, grads):
        self.count += 1
        pairs = list(map(self.direction, self.weights, self.sets, grads, self.means, self.squares))
        slope = math.sqrt(sum((n**2 / metric).sum() for n, metric in pairs))

        # The Polyak radius, with the slope averaged like the momentum.
        self.mean_slope = BETA1 * self.mean_slope + (1 - BETA1) * slope**2
        typical = self.mean_slope / (1 - BETA1**self.count)
        polyak = (1 - BETA1) * (loss - self.f_star) * min(slope, math.sqrt(typical)) / typical
        self.radius = self.radius_scale * polyak

        # The first γ whose point lies within the radius. `safe` always does.
        safe = min(self.lr, self.radius / slope)
        only_boxes = all(own is None or isinstance(own, Box) for own in self.sets)
        for attempt in range(1 if only_boxes else 3):
            self.gamma = min(self.lr, safe * max(1.0, 0.95 * self.stretch))
            reach = self.try_point(pairs, bound_boxes=attempt == 0)[1]
            found = self.gamma * slope / reach
            self.stretch = min(found, self.stretch**0.9 * found**0.1)
            if reach <= self.radius or self.gamma == safe:
                break
        else:
            self.gamma = safe
        self.weights, self.length, decrease = self.try_point(pairs)
        self.rho = decrease / (polyak * slope)

    def direction(self, x, constraint, grad, mean, square):
        """`n`, and the metric `D`."""
        mean.lerp_(grad, 1 - BETA1)
        square.lerp_(grad**2, 1 - BETA2)
        pooled = square if constraint is None or isinstance(constraint, Box) else square.mean()
        metric = (pooled / (1 - BETA2**self.count) + EPS**2).sqrt()
        momentum = BETA1 * mean / (1 - BETA1**self.count) + (1 - BETA1) * grad
        return momentum + self.weight_decay * metric * x, metric

    def try_point(self, pairs, bound_boxes=False):
        """`z(γ)`, `|z - x|` and `<n, x - z>`."""
        points, squared_length, decrease = [], 0.0, 0.0
        for x, constraint, (n, metric) in zip(self.weights, self.sets, pairs, strict=True):
            points.append(z := project(constraint, x - self.gamma * n / metric))
            decrease += (own := float((n * (x - z)).sum()))
            is_bounded = bound_boxes and isinstance(constraint, Box)
            squared_length += self.gamma * own if is_bounded else float(((z - x) ** 2 * metric).sum())
        return points, math.sqrt(squared_length), decrease
