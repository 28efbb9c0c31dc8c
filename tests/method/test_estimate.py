"""The estimate of f*, alone and inside the optimizer."""

import json
import math
import random

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_localmo import FStarEstimator, LinfBall, LocalLMO, RunningEstimate, SpectralBall


class LeastSquares:
    """`mean((A W - Y)²)`, on all rows or on random batches of them."""

    def __init__(self, seed=0, size=0.5, conditioning=0.0, rows=100):
        self.generator = torch.Generator().manual_seed(seed)
        self.inputs = self._normal(rows, 12) * torch.logspace(0, -conditioning, 12)
        self.targets = self.inputs @ (size * self._normal(12, 5)) + 0.1 * self._normal(rows, 5)
        self.weights = torch.zeros(12, 5, dtype=torch.float64, requires_grad=True)

    def _normal(self, *shape):
        return torch.randn(*shape, generator=self.generator, dtype=torch.float64)

    def loss(self, batch=None):
        rows = torch.randint(len(self.inputs), [batch], generator=self.generator) if batch else slice(None)
        return (self.inputs[rows] @ self.weights - self.targets[rows]).square().mean()

    def optimum(self, constraint=None):
        weights = cp.Variable((12, 5))
        size = cp.sigma_max if isinstance(constraint, SpectralBall) else lambda w: cp.max(cp.abs(w))
        loss = cp.sum_squares(self.inputs.numpy() @ weights - self.targets.numpy()) / self.targets.numel()
        bounds = [size(weights) <= constraint.radius] if constraint else []
        return cp.Problem(cp.Minimize(loss), bounds).solve(solver="CLARABEL")

    def train(self, optimizer, steps, batch=None, change=lambda loss: loss):
        for _ in range(steps):
            optimizer.zero_grad()
            loss = change(self.loss(batch))
            loss.backward()
            optimizer.step(loss=loss)
        return self.loss().item()


@pytest.mark.parametrize(
    ("constraint", "options"),
    [
        (SpectralBall(1.0), {}),
        (SpectralBall(1.0), {"size": 0.05}),
        (SpectralBall(1.0), {"conditioning": 1.0}),
        (LinfBall(0.3), {"conditioning": 1.5}),
        (None, {}),
    ],
    ids=["boundary", "inside", "ill-conditioned", "box", "free"],
)
@pytest.mark.parametrize(
    ("make", "steps"), [(LocalLMO, 1000), (LocalLMO.exact, 400)], ids=["default", "exact"]
)
def test_loss_and_estimate_reach_the_optimum_of_least_squares(constraint, options, make, steps):
    problem = LeastSquares(**options)
    optimum = problem.optimum(constraint)
    first_gap = problem.loss().item() - optimum
    optimizer = make([problem.weights], constraint=constraint)
    last = problem.train(optimizer, steps)
    assert last - optimum < 1e-5 * first_gap
    assert abs(optimizer.stats.f_star - optimum) < 1e-3 * first_gap


def test_the_estimate_reaches_the_optimum_from_minibatches():
    problem = LeastSquares(rows=1000)
    optimum = problem.optimum()
    optimizer = LocalLMO([problem.weights])
    assert problem.train(optimizer, 1500, batch=16) == pytest.approx(optimum, rel=0.05)
    assert optimizer.stats.f_star == pytest.approx(optimum, rel=0.1)


@pytest.mark.parametrize(("scale", "shift"), [(1, 1000), (1, -1000), (1e-3, 0), (1e4, 0)])
@pytest.mark.parametrize("batch", [None, 16])
def test_a_shifted_or_scaled_loss_gives_the_same_weights(scale, shift, batch):
    plain, changed = LeastSquares(), LeastSquares()
    optimizers = [LocalLMO([p.weights], eps=0.0, constraint=LinfBall(0.6)) for p in (plain, changed)]
    plain.train(optimizers[0], 120, batch)
    changed.train(optimizers[1], 120, batch, lambda loss: scale * loss + shift)
    torch.testing.assert_close(changed.weights, plain.weights, rtol=0, atol=1e-6)
    assert (optimizers[1].stats.f_star - shift) / scale == pytest.approx(optimizers[0].stats.f_star, abs=1e-6)


def test_training_starts_when_the_first_steps_vanish_in_the_rounding_of_the_loss():
    problem = LeastSquares()
    first = problem.loss().item()
    assert (
        problem.train(LocalLMO([problem.weights]), 400, change=lambda loss: (loss + 1e5).float()) < first / 20
    )


@pytest.mark.parametrize("batch", [None, 16])
def test_a_new_task_is_learnt_as_well_as_from_the_start(batch):
    old, new = LeastSquares(seed=0), LeastSquares(seed=1)
    optimizer = LocalLMO([old.weights])
    old.train(optimizer, 800, batch)
    new.weights = old.weights
    assert new.train(optimizer, 500, batch) < 1.15 * new.optimum()


@pytest.mark.parametrize("batch", [None, 16])
def test_a_regulariser_that_ramps_up_is_followed(batch):
    problem = LeastSquares()
    optimizer = LocalLMO([problem.weights])
    problem.train(optimizer, 600, batch)
    for strength in np.linspace(0, 0.2, 400):
        problem.train(optimizer, 1, batch, lambda loss, s=strength: loss + s * problem.weights.square().sum())
    inputs, count = problem.inputs, problem.targets.numel()
    ridge = torch.linalg.solve(inputs.T @ inputs + 0.2 * count * torch.eye(12), inputs.T @ problem.targets)
    assert (problem.weights - ridge).norm() < 0.2 * ridge.norm()


def test_an_optimum_that_keeps_moving_is_followed():
    x, scales = torch.zeros(20, requires_grad=True), torch.logspace(0, -2, 20)
    optimizer, first = LocalLMO([x]), torch.randn(20)
    for step in range(1500):
        optimizer.zero_grad()
        loss = (scales * (x - first - 0.002 * step).square()).sum()
        loss.backward()
        optimizer.step(loss=loss)
    assert loss < 0.01 * (scales * 3**2).sum()  # What standing still would have lost


def estimates(losses, estimator=None):
    estimator = estimator or RunningEstimate()
    return [estimator.update(loss, 1.0) for loss in losses]


def noise(count, seed=0):
    source = random.Random(seed)
    return [source.gauss(0, 1) for _ in range(count)]


def test_a_steady_fall_is_extrapolated():
    _, gap = estimates([-0.01 * step for step in range(400)])[-1]
    assert gap == pytest.approx((0.4 * 400 + 32) * 0.01, rel=0.03)


def test_pure_noise_narrows_the_gap_like_a_standard_error():
    gaps = [gap for _, gap in estimates(noise(10_000))[5000:]]
    assert 5.6 / math.sqrt(10_000) < np.median(gaps) < 3 * 5.6 / math.sqrt(5000)


def test_a_loss_that_stays_constant_for_ever_gives_no_step():
    estimator = RunningEstimate()
    f_star, gap = estimates([4.0] + [5.0] * 80_000, estimator)[-1]
    assert (f_star, gap) == pytest.approx((5, 0), abs=1e-6)
    assert math.isfinite(estimator.window())


def test_one_wild_loss_changes_nothing():
    losses = noise(300)
    assert estimates([*losses[:200], 1e9, *losses[200:]])[-1] == estimates(losses)[-1]


@pytest.mark.parametrize("jump", [3, 1000, -1000])
def test_the_estimate_follows_a_jump(jump):
    f_star, _ = estimates(noise(3000) + [jump + loss for loss in noise(150, seed=1)])[-1]
    assert f_star == pytest.approx(jump, abs=1.2)


def test_a_lower_bound_limits_the_estimate_and_the_gap():
    losses = [0.5 + 0.97**step for step in range(100)]
    assert min(f_star for f_star, _ in estimates(losses)[1:]) < 0.4
    bounded = estimates(losses, RunningEstimate(lower_bound=0.5))[1:]
    assert min(f_star for f_star, _ in bounded) == 0.5
    assert max(gap for _, gap in bounded) <= 1


def test_a_lower_bound_must_be_a_number():
    with pytest.raises(ValueError, match="lower_bound"):
        RunningEstimate(lower_bound=math.nan)


def test_the_state_does_not_grow():
    estimator = RunningEstimate()
    estimates(noise(5000), estimator)
    assert len(json.dumps(estimator.state_dict())) < 300


def test_the_momentum_lengthens_under_noise_alone():
    noisy, smooth = RunningEstimate(), RunningEstimate()
    estimates(noise(2000), noisy)
    estimates([1 / step for step in range(1, 2001)], smooth)
    assert noisy.window() == 500
    assert smooth.window() < 10


def test_a_users_estimator_sets_the_radius():
    class HalfWay(FStarEstimator):
        def update(self, loss, rho):
            return loss / 2, loss / 2

    x = torch.tensor([3.0, 4.0], requires_grad=True)
    optimizer = LocalLMO.exact([x], estimator=HalfWay())
    loss = x.norm()
    loss.backward()
    optimizer.step(loss=loss)
    torch.testing.assert_close(x, torch.tensor([1.5, 2.0]))
