"""The root finds, on arcs whose roots are known."""

import math

import pytest
import torch

from torch_localmo import Halfspace, Intersection, LinfBall
from torch_localmo._method.search import Move, Search
from torch_localmo.functional import project_on_cut

EPS = 2.0**-52
# Each length grows with γ, and no faster than γ, as on a real arc with |g| = 1.
LENGTHS = {
    "straight": lambda gamma: gamma,
    "along a face": lambda gamma: 1e-6 * gamma,
    "with a corner": lambda gamma: min(gamma, 0.1 + 1e-3 * gamma),
    "curved": lambda gamma: gamma / math.hypot(1, gamma),
}


class Curve:
    def __init__(self, length):
        self.length, self.visits = length, []

    def go_to(self, gamma):
        self.visits.append(gamma)

    def measure(self):
        return Move(self.length(self.visits[-1]), math.nan)


@pytest.mark.parametrize("length", LENGTHS.values(), ids=LENGTHS)
@pytest.mark.parametrize("radius", [1e-9, 0.5, 0.99])
def test_the_exact_search_finds_the_root_in_a_few_projections(length, radius):
    gamma = Search(curve := Curve(length), "lmo", radius, slope=1.0).exact(size=1.0, eps=EPS)
    assert length(gamma) == pytest.approx(radius, rel=1e-14, abs=1e-15)
    assert curve.visits[-1] == gamma
    assert len(curve.visits) <= 15


@pytest.mark.parametrize("length", LENGTHS.values(), ids=LENGTHS)
@pytest.mark.parametrize("tries", [1, 3])
def test_the_inexact_search_never_steps_too_far_and_settles_near_the_radius(length, tries):
    for stretch in (1.0, 1e9):
        for _ in range(400):
            gamma, stretch = Search(curve := Curve(length), "lmo", 0.5, slope=1.0).inexact(stretch, tries)
            assert length(gamma) <= 0.5
            assert curve.visits[-1] == gamma
        assert len(curve.visits) == 1
        assert length(gamma) >= 0.9 * 0.5


def test_both_searches_stop_at_the_cap():
    search = Search(Curve(LENGTHS["along a face"]), "lmo", 0.5, slope=1.0, cap=7.0)
    assert search.exact(size=1.0, eps=EPS) == search.inexact(1e6, tries=3)[0] == 7.0


@pytest.mark.parametrize("in_a_box", [False, True])
def test_a_gradient_that_is_normal_up_to_rounding_gives_a_finite_point(in_a_box):
    for normal in torch.randn(20, 5):
        wall = Halfspace(normal, 0.3)
        constraint = Intersection([wall, LinfBall(50)]) if in_a_box else wall
        x = constraint.project(10 * normal + torch.randn(5))
        z = project_on_cut(x, -0.37 * normal, 1.0, constraint)
        assert constraint.violation(z) <= 1e-6 * z.norm() < math.inf
