from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from unfair_rows import unfair_rows

from torch_localmo import Intersection, LinfBall, LocalLMO, param_groups
from torch_localmo.fairness import covariance_set, equal_opportunity_set


def bounded_quantities(kind, scores, labels, groups):
    """The papers' definitions, for NumPy scores or CVXPY's."""
    members = [groups == group for group in np.unique(groups)]
    if kind == "covariance":
        return [(s - s.mean()) @ scores / len(s) for s in members]
    means = [(s * labels) @ scores / (s * labels).sum() for s in members]
    return [a - b for a, b in combinations(means, 2)]


@pytest.mark.parametrize(
    ("kind", "sizes", "bound", "radius", "exact"),
    [
        ("covariance", (200, 100), 0.05, None, False),
        ("covariance", (200, 100), 0.0, 0.5, True),
        ("covariance", (150, 100, 50), 0.02, 0.5, False),
        ("opportunity", (200, 100), 0.0, None, True),
        ("opportunity", (150, 100, 50), 0.0, 0.5, False),
        ("opportunity", (150, 100, 50), 0.1, 0.5, False),
    ],
)
def test_every_iterate_is_feasible_and_the_loss_matches_a_conic_solver(kind, sizes, bound, radius, exact):
    x, y, groups = unfair_rows(sizes, dtype=torch.float64)
    w, b = cp.Variable(6), cp.Variable()
    scores = x.numpy() @ w + b
    limits = [cp.abs(q) <= bound for q in bounded_quantities(kind, scores, y.numpy(), groups.numpy())]
    limits += [cp.abs(w) <= radius] if radius else []
    objective = cp.Minimize(cp.mean(cp.logistic(scores) - cp.multiply(y.numpy(), scores)))
    best = cp.Problem(objective, limits).solve(solver="CLARABEL")

    fair = (
        covariance_set(x, groups, bound)
        if kind == "covariance"
        else equal_opportunity_set(x, groups, y, bound)
    )
    model = torch.nn.Linear(6, 1).double()
    torch.nn.init.zeros_(model.weight)
    params = param_groups(model, {"weight": Intersection([fair, LinfBall(radius)]) if radius else fair})
    optimizer = LocalLMO.exact(params, f_star=best) if exact else LocalLMO(params)
    for _ in range(1500):
        optimizer.zero_grad()
        logits = model(x).squeeze(1)
        quantities = bounded_quantities(kind, logits.detach().numpy(), y.numpy(), groups.numpy())
        assert np.abs(quantities).max() <= bound + 1e-9
        assert model.weight.abs().max() <= (radius or np.inf)
        if (loss := cross_entropy(logits, y)) < best + 1e-6:
            break
        loss.backward()
        optimizer.step(loss=loss)
    assert loss.item() == pytest.approx(best, abs=1e-5)


def test_groups_with_equal_means_bound_nothing():
    features, weights = [[0.1, 0.7], [0.2, 0.1], [0.3, 0.4]] * 3, torch.tensor([5.0, -3.0])
    assert torch.equal(covariance_set(features, list("aaabbbbbb"), 0).project(weights), weights)


def test_bad_input_is_named():
    x, y, groups = unfair_rows((5, 5))
    with pytest.raises(ValueError, match="not negative"):
        covariance_set(x, groups, -1)
    with pytest.raises(ValueError, match=r"shape \(10, features\)"):
        covariance_set(x[:3], groups, 0)
    with pytest.raises(ValueError, match="NaN"):
        covariance_set(x * torch.nan, groups, 0)
    with pytest.raises(ValueError, match="label 1 in two groups"):
        equal_opportunity_set(x, groups, y * groups)
