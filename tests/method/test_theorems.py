"""The paper's statements, checked on the steps of the real optimizer."""

import math
from itertools import product
from typing import NamedTuple

import conic
import pytest
import torch
from example_sets import EXAMPLES, every_example
from torch.testing import assert_close

from torch_localmo import Box, Halfspace, LocalLMO
from torch_localmo.functional import project_on_cut

ROUNDING = 1e-9


class Objective:
    """A random convex function whose minimiser over the set is known.

    `y - Proj(y)` is a normal of the set at `Proj(y)`, so a function with the opposite gradient there
    has that point as its minimiser.
    """

    def __init__(self, example, theta):
        outside = example.draw(2.0)
        self.minimiser = example.set.project(outside)
        self.pull, self.theta = self.minimiser - outside, theta
        self.matrix = torch.randn(8, outside.numel(), dtype=torch.float64)
        self.f_star = float(torch.randn(()))

    def __call__(self, x):
        offset = x - self.minimiser
        curved = (self.matrix @ offset.flatten()).abs().pow(1 + self.theta).sum()
        return self.f_star + (self.pull * offset).sum() + curved


class Step(NamedTuple):
    x: torch.Tensor
    grad: torch.Tensor
    gap: float
    z: torch.Tensor
    stats: object

    def depth_of(self, point):
        return float((self.grad * (self.x - point)).sum() / self.grad.norm())


def run(function, start, count, **options):
    """The steps of `LocalLMO.exact`, until the gap is so small that rounding rules."""
    point = start.clone().requires_grad_()
    optimizer = LocalLMO.exact([point], **options)
    steps = []
    while len(steps) < count and (loss := function(point)) > options["f_star"] + 1e-6:
        optimizer.zero_grad()
        loss.backward()
        x, grad = point.detach().clone(), point.grad.clone()
        optimizer.step(loss=loss)
        steps.append(Step(x, grad, loss.item() - options["f_star"], point.detach().clone(), optimizer.stats))
    assert steps
    return steps


def random_run(example, theta, **options):
    f = Objective(example, theta)
    start = sum(example.member() for _ in range(5)) / 5
    return f, run(f, start, 4, constraint=example.set, f_star=f.f_star, **options)


@every_example
@pytest.mark.parametrize(("theta", "scale"), [(1.0, 1.0), (0.3, 0.4)])
def test_theorem_1(example, theta, scale):
    f, steps = random_run(example, theta, radius_scale=scale)
    for step in steps:
        polyak = step.gap / float(step.grad.norm())
        radius, depth = scale * polyak, step.depth_of(step.z)
        # 1. The depth is admissible.
        assert 0 < depth <= radius + ROUNDING
        assert polyak <= step.depth_of(f.minimiser) + ROUNDING
        # 2. The step is the projection on the cut at that depth.
        assert_close(project_on_cut(step.x, step.grad, depth, example.set), step.z, atol=1e-7, rtol=0)
        # 3. Its length is the radius.
        assert abs((step.z - step.x).norm() - radius) <= ROUNDING
        assert (step.stats.radius, step.stats.step_norm) == pytest.approx((radius, radius), abs=ROUNDING)
        # 4. It comes nearer to the minimiser.
        before, after = ((point - f.minimiser).square().sum() for point in (step.x, step.z))
        assert after <= before - radius**2 + ROUNDING
    # Both of our oracles search one arc, so part 2 also needs a projection that does not.
    x, grad, _, z, _ = step = steps[0]
    reference = conic.project_on_cut([x], [grad], step.depth_of(z), [example.set])
    assert_close(z.flatten(), reference, atol=1e-6, rtol=0)


@every_example
def test_the_overshoot_identity_and_the_sharp_fejer_inequality(example):
    f, steps = random_run(example, 0.7)
    for x, grad, gap, z, stats in steps:
        bregman = f(z) - f(x) - (grad * (z - x)).sum()
        assert abs(f(z) - f.f_star - bregman - stats.overshoot) <= ROUNDING
        assert abs(stats.rho - (grad * (x - z)).sum() / gap) <= ROUNDING
        assert 0 < stats.rho <= 1 + ROUNDING
        before, after = ((point - f.minimiser).square().sum() for point in (x, z))
        assert after <= before - stats.radius**2 * (2 - stats.rho) / stats.rho + ROUNDING


@every_example
def test_the_polyak_cut_has_no_overshoot_and_is_fejer_monotone(example):
    f, steps = random_run(example, 0.7, rule="cut")
    for x, grad, _, z, stats in steps:
        assert abs(f(x) + (grad * (z - x)).sum() - f.f_star) <= ROUNDING
        assert stats.overshoot == pytest.approx(0, abs=ROUNDING)
        before, after = ((point - f.minimiser).square().sum() for point in (x, z))
        assert after <= before - (z - x).square().sum() + ROUNDING


@pytest.mark.parametrize(("rule", "scale"), [("lmo", 1.0), ("cut", 1.0), ("lmo", 0.5), ("cut", 1.5)])
def test_with_no_constraint_the_step_is_polyaks(rule, scale):
    example = EXAMPLES["box"]._replace(set=Box())
    f = Objective(example, 0.5)
    for x, grad, gap, z, stats in run(f, example.draw(), 10, f_star=f.f_star, rule=rule, radius_scale=scale):
        assert_close(z, x - scale * gap / grad.square().sum() * grad, atol=1e-14, rtol=0)
        assert stats.projections == 1


def two_d(theta, L, R, G, count, rule="lmo", constraint=None):
    """The paper's example. Returns the optimizer's positions and its values of ρ."""
    point = torch.tensor([R, 0.0], dtype=torch.float64, requires_grad=True)
    optimizer = LocalLMO.exact([point], constraint=constraint or Box([-math.inf, 0]), f_star=0.0, rule=rule)
    positions, rhos = [], []
    for _ in range(count):
        optimizer.zero_grad()
        loss = L / (1 + theta) * point[0].abs() ** (1 + theta) + G * point[1]
        loss.backward()
        optimizer.step(loss=loss)
        positions.append(point.tolist())
        rhos.append(optimizer.stats.rho)
    return positions, rhos


@pytest.mark.parametrize("rule", ["lmo", "cut"])
@pytest.mark.parametrize("theta", [0.1, 0.5, 1.0])
def test_the_two_d_iterates_follow_the_closed_forms(rule, theta):
    for (L, R), G in product([(1.0, 1.0), (3.0, 0.2), (0.5, 7.0)], [0.0, 0.3, 10.0, 1000.0]):
        u = R
        for (x, y), rho in zip(*two_d(theta, L, R, G, 12, rule), strict=True):
            slope = math.hypot(L * u**theta, G)
            assert rho == pytest.approx(L * u**theta / slope if rule == "lmo" else 1, rel=1e-9, abs=0)
            u = u - L / (1 + theta) * u ** (1 + theta) / slope if rule == "lmo" else u * theta / (1 + theta)
            assert (x, y) == pytest.approx((u, 0), rel=1e-9, abs=0)


@pytest.mark.parametrize("rule", ["lmo", "cut"])
def test_the_two_d_set_may_be_written_as_a_halfspace(rule):
    as_halfspace = two_d(0.5, 1.0, 1.0, 10.0, 12, rule, Halfspace([0, -1], 0))
    for actual, expected in zip(as_halfspace, two_d(0.5, 1.0, 1.0, 10.0, 12, rule), strict=True):
        assert_close(actual, expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize(("theta", "L", "R", "G"), [(0.5, 1, 1, 10), (0.5, 1, 1, 100), (1, 2, 0.5, 30)])
def test_the_two_d_plateau_lasts_at_least_g_r_over_a0_steps(theta, L, R, G):
    first_gap = L / (1 + theta) * R ** (1 + theta)
    plateau = math.floor(G * R / first_gap)
    positions, _ = two_d(theta, L, R, G, plateau)
    for steps, (x, _) in enumerate(positions, start=1):
        assert R - x <= steps * first_gap / G
    assert positions[-1][0] > 0.4 * R
