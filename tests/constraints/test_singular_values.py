"""Every route of the spectral projection against an SVD in fp64."""

import pytest
import torch

from torch_localmo import LocalLMO, SpectralBall
from torch_localmo.constraints._numerics import singular_values, subspace

SIDE = 256


def with_spectrum(values, columns=300):
    left, right = (
        torch.linalg.qr(torch.randn(n, len(values), dtype=torch.float64)).Q for n in (SIDE, columns)
    )
    return ((left * values) @ right.T).float()


def bulk(*top):
    return torch.cat([torch.linspace(0, 0.8, SIDE - len(top)), torch.tensor(top)])


# Each matrix, for a radius of 1, and the route that it must take.
MATRICES = {
    "small": (lambda: torch.randn(40, 30), "fp64"),
    "small, far outside": (lambda: 1e4 * torch.randn(40, 30), "fp64"),
    "inside": (lambda: with_spectrum(bulk()), "certificate"),
    "barely inside": (lambda: with_spectrum(bulk(0.999, 1 - 1e-6)), "subspace"),
    "barely outside": (lambda: with_spectrum(bulk(0.999, 1 + 2e-6)), "subspace"),
    "a few outside": (lambda: with_spectrum(bulk(0.99, 1.01, 1.1, 1.5)), "subspace"),
    "tall": (lambda: with_spectrum(bulk(1.01, 1.1), columns=900).T, "subspace"),
    "an outlier": (lambda: with_spectrum(bulk(1.001, 5.0)), "subspace"),
    "a cluster": (lambda: with_spectrum(bulk(*torch.linspace(1 - 1e-5, 1 + 1e-5, 20).tolist())), "subspace"),
    "a wide cluster": (lambda: with_spectrum(bulk(*[1.02] * 45)), "subspace"),
    "rank 3": (lambda: with_spectrum(torch.tensor([0.5, 1.0, 2.0])), "subspace"),
    "constant": (lambda: torch.full((SIDE, 700), 0.0031), "subspace"),
    "half outside": (lambda: with_spectrum(torch.linspace(0, 2, SIDE).clamp(max=1.2)), "fp32"),
    "all equal": (lambda: with_spectrum(torch.full([SIDE], 1.001)), "fp32"),
    "a third outside": (lambda: with_spectrum(torch.tensor([1.1] * 90)), "fp32"),
    "all far outside": (lambda: with_spectrum(torch.linspace(1, 1.95, SIDE)), "fp32"),
    "equal, with like roundings": (lambda: 1.414 * (torch.eye(2 * SIDE) + 0.1 / SIDE), "fp32"),
    "10 times outside": (lambda: with_spectrum(10 * bulk(1.0)), "fp64"),
    "1e4 times outside": (lambda: with_spectrum(1e4 * bulk(1.0)), "fp64"),
    "one value 1e4 times outside": (lambda: with_spectrum(bulk(1.01, 1e4)), "fp64"),
}


def assert_nearest(result, matrix, radius):
    left, values, right = torch.linalg.svd(matrix.double(), full_matrices=False)
    nearest = (left * values.clamp(max=radius)) @ right
    assert torch.linalg.matrix_norm(result.double(), 2) <= radius * (1 + 1e-6)
    assert (result - nearest).norm() <= 2e-5 * nearest.norm()


@pytest.fixture
def route(monkeypatch):
    """A list whose last entry is the route that moved the matrix, or found it inside."""
    taken = ["certificate"]

    def watch(name, label):
        function = getattr(singular_values, name)

        def spy(*arguments):
            result = function(*arguments)
            if result is not False and taken[-1] != "fp32":
                taken.append(label)
            return result

        monkeypatch.setattr(singular_values, name, spy)

    watch("_clip_within", "subspace")
    watch("_clip_roughly", "fp32")
    watch("_clip_in_fp64", "fp64")
    return taken


@pytest.mark.parametrize("radius", [1.0, 3e-3])
@pytest.mark.parametrize("name", MATRICES)
def test_each_route_finds_the_nearest_point(name, radius, route):
    make, expected = MATRICES[name]
    matrix, ball = radius * make(), SpectralBall(radius)
    result = ball.project(matrix)
    assert route[-1] == expected
    assert_nearest(result, matrix, radius)
    assert torch.equal(ball.project(result), result)


def test_a_subspace_that_misses_a_singular_value_is_not_trusted(monkeypatch):
    matrix = torch.diag(bulk(1.1, 1.2))
    blind = torch.randn(SIDE, SIDE // 4)
    blind[-1] = 0
    monkeypatch.setattr(subspace, "_starting_basis", lambda *_: blind)
    monkeypatch.setattr(torch.linalg, "qr", lambda span, qr=torch.linalg.qr: qr(span * (blind[:, :1] != 0)))
    assert_nearest(SpectralBall(1.0).project(matrix), matrix, 1.0)


def test_reduced_matmul_precision_changes_neither_the_route_nor_the_result(route, reduced_precision):
    matrix = with_spectrum(bulk(1.1))
    expected, taken = SpectralBall(1.0).project(matrix), list(route)
    with reduced_precision:
        assert not torch.allclose(matrix @ torch.eye(matrix.shape[1]), matrix)
        torch.testing.assert_close(SpectralBall(1.0).project(matrix), expected, rtol=0, atol=1e-6)
        assert reduced_precision.is_on()
    assert set(route) == set(taken)


@pytest.mark.parametrize("side", [8, SIDE])
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_entries_whose_squares_leave_fp32(side, scale):
    matrix = scale * torch.randn(side, side)
    assert_nearest(SpectralBall(scale).project(matrix), matrix, scale)


def test_a_nan_is_passed_on():
    assert SpectralBall(1.0).project(torch.full((3, 3), torch.nan)).isnan().all()


@pytest.mark.parametrize("shape", [(3, 20, 30), (1, SIDE, 300)])
@pytest.mark.parametrize("radius", [1.2, 3.0, 30.0])
def test_the_room_is_never_overstated(shape, radius):
    stack = torch.randn(shape)
    stack /= torch.linalg.matrix_norm(stack, 2, keepdim=True)
    assert 0 <= singular_values.clip_singular_values(stack, radius) <= radius - 1


def test_the_values_that_the_spectral_step_holds_back_count_as_on_the_boundary():
    ball, target = SpectralBall(1.0), with_spectrum(bulk(*[3.0] * 64))
    weight = torch.nn.Parameter(ball.project(target))
    optimizer = LocalLMO([weight], lr=1e-4, constraint=ball, f_star=0.0)
    for _ in range(5):
        optimizer.zero_grad()
        (loss := (weight - target).square().sum()).backward()
        optimizer.step(loss=loss)
    assert ball.boundary_fraction(weight) == 64 / SIDE
