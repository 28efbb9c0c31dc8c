import conic
import pytest
import torch
from torch.testing import assert_close

from torch_localmo import (
    Box,
    Intersection,
    L1Ball,
    L2Ball,
    LinfBall,
    NuclearBall,
    Simplex,
    Slab,
    SpectralBall,
)

INTERSECTIONS = [
    Intersection([L1Ball(2), L2Ball(1)]),
    Intersection([Simplex(), L2Ball(0.4), LinfBall(0.2)]),
    Intersection([Box(low=0), SpectralBall(1)]),
    Intersection([NuclearBall(1), Slab(torch.arange(12.0), 1, 1), L2Ball(0.5, per_row=True)]),
]


@pytest.mark.parametrize("intersection", INTERSECTIONS)
@pytest.mark.parametrize("scale", [0.5, 50.0])
def test_agrees_with_a_conic_solver(intersection, scale):
    x = scale * torch.randn(4, 3, dtype=torch.float64)
    reference = conic.project(x, intersection)
    assert_close(intersection.project(x), reference, atol=1e-8, rtol=0)
    assert_close(intersection.project(x.float()), reference.float(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("scale", [2.0, 1e9])
def test_the_cost_does_not_grow_with_the_distance(scale):
    class CountedBall(L2Ball):
        calls = 0

        def project(self, x):
            self.calls += 1
            return super().project(x)

    ball = CountedBall(0.4)
    Intersection([Simplex(), ball, LinfBall(0.2)]).project(scale * torch.randn(20, dtype=torch.float64))
    assert 10 < ball.calls < 150


def test_nested_intersections_are_flattened():
    nested = Intersection([Intersection(["l1_ball", "l2_ball"]), "linf_ball"])
    assert [type(member) for member in nested.sets] == [L1Ball, L2Ball, LinfBall]
