"""Both oracles against a conic solver."""

import math

import conic
import pytest
import torch
from example_sets import EXAMPLES, every_example
from torch.testing import assert_close

from torch_localmo import L2Ball, LinfBall, LocalLMO, SpectralBall
from torch_localmo.functional import local_lmo, project_on_cut

ORACLES = {"lmo": local_lmo, "cut": project_on_cut}
UNBOUNDED = ("positive_semidefinite", "positive_semidefinite stack", "box with one side", "halfspace", "slab")
BOUNDED = {name: example for name, example in EXAMPLES.items() if name not in UNBOUNDED}
both_oracles = pytest.mark.parametrize("oracle", ORACLES.values(), ids=ORACLES)


def assert_same_point(actual, reference):
    assert_close(actual.flatten(), reference.flatten(), atol=1e-6, rtol=0)


def depth(x, grad, z):
    return float(grad.flatten() @ (x.flatten() - z.flatten()) / grad.norm())


def step_problem(example):
    """A point of the set and a gradient along which it can move."""
    while True:
        x, grad = example.member(), example.draw()
        if depth(x, grad, example.set.project(x - grad)) > 1e-3:
            return x, grad


@every_example
@pytest.mark.parametrize("radius", [0.05, 0.6, 30.0])
def test_local_lmo_agrees_with_a_conic_solver(example, radius):
    x, grad = step_problem(example)
    reference = conic.local_lmo([x], [grad], radius, [example.set])
    assert_same_point(local_lmo(x, grad, radius, example.set), reference)


@every_example
@pytest.mark.parametrize("share", [0.1, 0.9])
def test_project_on_cut_agrees_with_a_conic_solver(example, share):
    x, grad = step_problem(example)
    cut = share * depth(x, grad, example.set.project(x - 10 * grad))
    reference = conic.project_on_cut([x], [grad], cut, [example.set])
    assert_same_point(project_on_cut(x, grad, cut, example.set), reference)


@pytest.mark.parametrize("example", BOUNDED.values(), ids=BOUNDED)
def test_a_ball_that_holds_the_set_and_a_cut_that_misses_it_give_the_global_lmo(example):
    x, grad = step_problem(example)
    reference = conic.local_lmo([x], [grad], math.inf, [example.set])
    assert_same_point(local_lmo(x, grad, math.inf, example.set), reference)
    assert_same_point(project_on_cut(x, grad, 30.0, example.set), reference)


@pytest.mark.parametrize("rule", ORACLES)
@pytest.mark.parametrize("first", range(4))
def test_the_exact_optimizer_takes_one_step_on_the_product_of_its_groups(rule, first):
    examples = list(EXAMPLES.values())[first::4]
    # Each group holds two tensors, and one more group is free.
    sets = [example.set for example in examples for _ in range(2)] + [None]
    xs = [example.member() for example in examples for _ in range(2)] + [torch.randn(3).double()]
    grads = [torch.randn_like(x) for x in xs]
    params = [x.clone().requires_grad_() for x in xs]
    groups = [{"params": params[i : i + 2], "constraint": sets[i]} for i in range(0, len(xs), 2)]
    optimizer = LocalLMO.exact(groups, f_star=1.0, rule=rule)
    for param, grad in zip(params, grads, strict=True):
        param.grad = grad.clone()
    radius = 1.5
    optimizer.step(loss=1.0 + radius * math.hypot(*conic.flat(*grads)))

    solve = conic.local_lmo if rule == "lmo" else conic.project_on_cut
    assert_same_point(torch.from_numpy(conic.flat(*params)), solve(xs, grads, radius, sets))
    assert optimizer.stats.radius == pytest.approx(radius, rel=1e-12)


@pytest.mark.parametrize("rule", ORACLES)
def test_the_exact_optimizer_stops_at_the_global_lmo_when_f_star_is_far_too_low(rule):
    examples = [EXAMPLES[name] for name in ("linf_ball", "l1_ball", "spectral_ball wide", "nuclear_ball")]
    params = [example.member().requires_grad_() for example in examples]
    sets = [example.set for example in examples]
    for param in params:
        param.grad = torch.randn_like(param)
    reference = conic.local_lmo(params, [param.grad for param in params], math.inf, sets)
    groups = [{"params": [param], "constraint": set_} for param, set_ in zip(params, sets, strict=True)]
    LocalLMO.exact(groups, f_star=-1e3, rule=rule).step(loss=0.0)
    assert_same_point(torch.from_numpy(conic.flat(*params)), reference)


@pytest.mark.parametrize("name", ["box", "l2_ball", "spectral_ball wide", "slab"])
def test_a_start_outside_the_set_still_gives_the_oracles_answer(name):
    example = EXAMPLES[name]
    x, grad = example.draw(1.5), example.draw()
    nearest = example.set.project(x)
    distance = float((x - nearest).norm())
    reference = conic.local_lmo([x], [grad], 1.05 * distance, [example.set])
    assert_same_point(local_lmo(x, grad, 1.05 * distance, example.set), reference)
    assert_same_point(local_lmo(x, grad, distance / 2, example.set), nearest)
    for sign in (1, -1):
        for cut in (0.0, 0.05):
            if (reference := conic.project_on_cut([x], [sign * grad], cut, [example.set])) is not None:
                assert_same_point(project_on_cut(x, sign * grad, cut, example.set), reference)


@both_oracles
@pytest.mark.parametrize("grad_scale", [1e-300, 1e300])
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_units_of_the_gradient_and_of_the_weights_do_not_matter(oracle, grad_scale, unit):
    x, grad = step_problem(EXAMPLES["spectral_ball wide"])
    scaled = oracle(unit * x, grad_scale * grad, unit * 0.3, SpectralBall(unit * 0.7))
    assert_close(scaled / unit, oracle(x, grad, 0.3, SpectralBall(0.7)), atol=1e-12, rtol=0)


def test_a_tiny_free_gradient_beside_a_blocked_one_still_fills_the_radius():
    x, grad = torch.tensor([1.0, 0.0]).double(), torch.tensor([-1.0, 1e-12]).double()
    assert_same_point(local_lmo(x, grad, 0.5, LinfBall(1)), torch.tensor([1.0, -0.5]).double())


@both_oracles
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
def test_an_oracle_returns_a_new_feasible_tensor_of_the_same_dtype(oracle, dtype):
    ball = L2Ball(0.7)
    x, grad = ball.project(torch.randn(9).to(dtype)).requires_grad_(), torch.randn(9).to(dtype)
    before = x.detach().clone()
    z = oracle(x, grad, 0.4, {"name": "l2_ball", "radius": 0.7})
    assert (z.dtype, z.requires_grad) == (dtype, False)
    assert torch.equal(x, before)
    assert ball.violation(z) <= 1e-7
    exact = oracle(x.double(), grad.double(), 0.4, ball)
    assert_close(z.double(), exact, atol=2 * torch.finfo(dtype).eps, rtol=0)


@both_oracles
def test_a_zero_gradient_or_radius_means_no_move(oracle):
    x = torch.tensor([0.5, -1.0])
    for z in (oracle(x, torch.zeros(2), 1.0, LinfBall(1)), oracle(x, torch.ones(2), 0.0, LinfBall(1))):
        assert torch.equal(z, x)
        assert z.data_ptr() != x.data_ptr()


@both_oracles
@pytest.mark.parametrize(
    ("x", "grad", "radius", "constraint", "message"),
    [
        (torch.ones(2), torch.ones(2), -1.0, None, "must not be negative"),
        (torch.ones(2), torch.ones(2), math.nan, None, "got nan"),
        (torch.ones(2), torch.ones(3), 1.0, None, "shape of x"),
        (torch.ones(2), torch.tensor([1.0, math.inf]), 1.0, None, "finite"),
        (torch.ones(2, dtype=torch.int64), torch.ones(2), 1.0, None, "floating-point"),
        (torch.ones(2), torch.ones(2), 1.0, SpectralBall(1), "needs a matrix"),
        (torch.ones(2), torch.ones(2), math.inf, None, "unbounded"),
    ],
)
def test_bad_input_is_named(oracle, x, grad, radius, constraint, message):
    with pytest.raises((ValueError, TypeError), match=message):
        oracle(x, grad, radius, constraint)
