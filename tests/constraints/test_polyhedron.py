import math
from itertools import combinations

import conic
import numpy as np
import pytest
import torch
from scipy.optimize import linprog, nnls

from torch_localmo import Box, Halfspace, Intersection, LinfBall, Slab
from torch_localmo.constraints import intersection

NORMALS = {
    "generic": lambda rng, n: rng.normal(size=(rng.integers(1, 13), n)),
    "whole numbers": lambda rng, n: rng.choice([-1.0, 1.0, 2.0], size=(6, n)),
    "nearly parallel": lambda rng, n: rng.normal(size=n) + 1e-3 * rng.normal(size=(4, n)),
    # Fairness between each two of several groups gives these, and they are linearly dependent.
    "differences": lambda rng, n: np.array([a - b for a, b in combinations(rng.normal(size=(4, n)), 2)]),
}


@pytest.fixture(autouse=True)
def _no_iterative_fallback(monkeypatch):
    monkeypatch.delattr(intersection, "project_by_splitting")


def random_polyhedron(rng, kind, size, scatter=0.0):
    """Equalities, halfspaces and slabs around one point, in a box with two sides, one or none."""
    normals = NORMALS[kind](rng, size)
    values = normals @ rng.uniform(-1, 1, size) + scatter * rng.normal(size=len(normals))
    below, above = rng.choice([0, 0.1, 1, math.inf], (2, len(normals)))
    box = [LinfBall(1), Box(low=-1), Box()][rng.integers(3)]
    return Intersection([*map(Slab, normals, values - below, values + above), box])


def inequalities(polyhedron, size):
    """The set as `rows @ z <= bounds`."""
    *slabs, box = polyhedron.sets
    rows = np.vstack([*(slab.normal for slab in slabs), np.eye(size)])
    members = slabs + [box] * size
    bounds = np.array([member.high for member in members] + [-member.low for member in members])
    return np.vstack([rows, -rows])[np.isfinite(bounds)], bounds[np.isfinite(bounds)]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["generic", "whole numbers", "differences"])
def test_agrees_with_a_conic_solver(kind, seed):
    rng = np.random.default_rng(seed)
    polyhedron, x = random_polyhedron(rng, kind, 12), torch.from_numpy(2 * rng.normal(size=(3, 4)))
    torch.testing.assert_close(polyhedron.project(x), conic.project(x, polyhedron), atol=1e-8, rtol=0)


@pytest.mark.parametrize("kind", NORMALS)
def test_each_answer_has_a_certificate_of_optimality_or_of_emptiness(kind):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(100):
        size = rng.choice([1, 2, 5, 40])
        polyhedron = random_polyhedron(rng, kind, size, scatter=rng.choice([0, 0, 1]))
        rows, bounds = inequalities(polyhedron, size)
        x = rng.normal(size=size) * rng.choice([0.1, 3, 1e9])
        try:
            z = polyhedron.project(torch.from_numpy(x)).numpy()
        except ValueError:
            outcomes.add("empty")
            assert "infeasible" in linprog(np.zeros(size), rows, bounds, bounds=(None, None)).message
            continue
        outcomes.add("point")
        excess = (rows @ z - bounds) / (1 + np.linalg.norm(z))
        assert (excess <= 1e-10).all()
        active = np.vstack([rows[excess > -1e-9], np.zeros(size)])
        assert nnls(active.T, x - z, maxiter=10_000)[1] <= 1e-8 * (1 + np.linalg.norm(x - z))
    assert outcomes == {"empty", "point"}


def test_a_set_of_one_point_is_not_called_empty():
    corner = Intersection([LinfBall(1), Halfspace([-1, -1, -1], -3)])
    torch.testing.assert_close(corner.project(torch.tensor([5.0, -7.0, 0.0])), torch.ones(3))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("width", [0.0, 0.1])
def test_rounding_to_16_bits_stays_near_the_corner_of_many_slabs(dtype, width):
    corner = Intersection([LinfBall(0.3), *(Slab(normal, -width, width) for normal in torch.randn(6, 100))])
    for x in torch.randn(10, 100).to(dtype):
        z = corner.project(x).double()
        assert (z - corner.project(x.double())).abs().max() <= torch.finfo(dtype).eps
        assert corner.violation(z) <= (1e-7 if width else 0.3 * torch.finfo(dtype).eps)
