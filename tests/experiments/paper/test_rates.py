import math
from dataclasses import replace

import conic
import pytest
import torch
from command import localmo
from matplotlib.image import imread
from torch.testing import assert_close

from torch_localmo.experiments.paper import methods
from torch_localmo.experiments.paper.holder import BALLS, make_problem
from torch_localmo.experiments.paper.rates import CONTENDERS, best_gaps, fitted_exponent

STEPS = torch.arange(1, 41, dtype=torch.float64)


@pytest.fixture(params=[(b, t, G) for b in BALLS for t in (0.05, 0.5, 1.0) for G in (0.0, 1.0)], ids=str)
def problem(request):
    return make_problem(*request.param, side=5, seed=1)


def test_the_stated_minimiser_is_optimal_and_the_lmo_is_right(problem):
    gap, grad = problem.evaluate(problem.minimiser)
    assert (gap, float(grad.norm())) == pytest.approx((0, problem.G))
    assert problem.ball.violation(problem.minimiser) <= 1e-14
    assert (problem.ball.boundary_fraction(problem.minimiser) > 0) == (problem.G > 0)
    assert (grad * (problem.lmo(grad) - problem.minimiser)).sum() >= -1e-14
    direction = torch.randn_like(grad)
    reference = conic.local_lmo([problem.start], [direction], math.inf, [problem.ball])
    assert_close(problem.lmo(direction).flatten(), reference, atol=1e-6, rtol=0)


def test_the_gradient_is_right_and_the_holder_constant_is_true_and_near_tight(problem):
    x, direction = torch.randn(2, 5, 5, dtype=torch.float64)
    ahead, behind = (problem.evaluate(x + step * direction)[0] for step in (1e-6, -1e-6))
    assert (ahead - behind) / 2e-6 == pytest.approx(float((problem.evaluate(x)[1] * direction).sum()))

    def share_of_constant(u, v):
        (at_u, _), (at_v, grad) = problem.evaluate(u), problem.evaluate(v)
        power = 1 + problem.theta
        return (at_u - at_v - (grad * (u - v)).sum()) / (problem.L / power * (u - v).norm() ** power)

    # The divergence is largest across the kinks, with the steepest terms moving most.
    offsets = [(problem.scales**decay @ problem.rotation).view(5, 5) for decay in (0, 0.5, 1, 2, 5, 50)]
    shares = [share_of_constant(problem.minimiser + d, problem.minimiser - d / 9) for d in offsets]
    assert 0.8 < max(shares) <= 1 + 1e-12


@pytest.mark.parametrize("name", ["local_lmo", "polyak_cut", "deepest_cut"])
def test_runs_with_the_true_f_star_never_cross_their_bound(problem, name):
    contender = CONTENDERS[name]
    gaps, bound = contender.solve(problem, len(STEPS)), contender.bound(problem, STEPS)
    assert (gaps <= bound).all()
    # Theorem 3's constants are so large that a run which stood still could meet it for a long time.
    assert gaps[-1] < problem.evaluate(problem.start)[0] / 10


def test_the_bounds_are_the_papers_formulas():
    one = torch.ones(1, 1, dtype=torch.float64)
    base = make_problem("linf_ball", 0.5, 0.0, side=2, seed=0)
    free = replace(base, minimiser=4 * one, pull=0 * one, scales=one[0] * 2 ** (-1 / 3))
    assert pytest.approx((1, 4)) == (free.L, free.R)
    steps = torch.tensor(4096.0, dtype=torch.float64)
    assert float(free.deep_cut_bound(steps)) == pytest.approx(2 / 3 * (16 / 4096) ** 0.75)
    assert float(free.local_lmo_bound(steps)) == pytest.approx(12.5 * 8 / 512)
    assert float(replace(free, pull=0.25 * one).local_lmo_bound(steps)) == pytest.approx(25 * 4 / 256)
    assert float(replace(free, pull=9 * one).local_lmo_bound(steps)) == pytest.approx(25 * 36 / 256)


@pytest.mark.parametrize("ball", BALLS)
def test_the_other_methods_meet_their_own_textbook_rates(ball):
    problem = make_problem(ball, 1.0, 0.3, side=5, seed=0)
    L, R = problem.L, problem.R
    diameter = 2 * problem.lmo(torch.randn(5, 5).double()).norm()
    for method, bound in [
        (methods.frank_wolfe(problem), 2 * L * diameter**2 / (STEPS + 2)),
        (methods.projected_gradient(problem), L * R**2 / (2 * STEPS)),
        (methods.universal_gradient(problem, 1e-4), 1e-4 / 2 + L * R**2 / STEPS),
    ]:
        gaps = best_gaps(method, len(STEPS))
        assert (gaps <= bound).all()
        assert gaps[-1] < problem.evaluate(problem.start)[0] / 100


def test_the_fit_reads_the_tail_and_skips_a_solved_run():
    assert fitted_exponent(torch.where(STEPS < 4, 1.0, STEPS**-0.75)) == pytest.approx(0.75)
    solved = best_gaps(iter([1.0, 2.0, 0.5, 0.0]), 10)
    assert solved.tolist()[:3] == [1.0, 0.5, pytest.approx(0)]
    assert fitted_exponent(solved) is None


def test_the_command_reports_every_method_on_every_problem(tmp_path):
    metrics = localmo(
        tmp_path, "experiment=rates", *(f"experiment.{k}" for k in ("theta=0.5", "side=3", "steps=12"))
    )
    cases = [(problem["set"], problem["optimum"]) for problem in metrics["problems"]]
    assert cases == [(ball, optimum) for ball in BALLS for optimum in ("inside", "boundary")]
    for problem in metrics["problems"]:
        assert list(problem["methods"]) == list(CONTENDERS)
        assert all(len(result["best_gap"]) == 12 for result in problem["methods"].values())
    assert list(metrics["share_of_bound"]) == ["local_lmo", "polyak_cut", "deepest_cut"]
    assert all(0 < share <= 1 for share in metrics["share_of_bound"].values())
    assert imread(tmp_path / "rates.png").std() > 0.05


@pytest.mark.parametrize("key", ["theta=[0.5,2]", "G=0", "side=1", "steps=3"])
def test_a_bad_key_is_named(tmp_path, key):
    with pytest.raises(SystemExit, match=f"experiment.{key.partition('=')[0]}"):
        localmo(tmp_path, "experiment=rates", f"experiment.{key}")
