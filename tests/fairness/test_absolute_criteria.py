"""`min_recall` and `max_false_positive_rate`."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from unfair_rows import accuracy, batches, new_optimizer, start, train, unfair_rows

from torch_localmo.fairness import RateConstraint

ROWS = unfair_rows((900, 400, 200))
each_criterion = pytest.mark.parametrize(
    ("criterion", "bound"), [("min_recall", 0.97), ("max_false_positive_rate", 0.03)]
)


def room(model, criterion, bound, groups):
    """How far the worst group's rate is inside the bound, from the definition."""
    decisions, label = (model(ROWS.x).squeeze(1) > 0).double(), criterion == "min_recall"
    rates = [float(decisions[(groups == g) & (ROWS.y == label)].mean()) for g in groups.unique()]
    return min(rates) - bound if label else bound - max(rates)


@pytest.mark.filterwarnings("error")
@each_criterion
def test_training_brings_every_group_near_the_bound_and_enforce_meets_it(criterion, bound):
    model, optimizer, fairness = start(ROWS, criterion, bound, adam=criterion == "min_recall")
    train(model, optimizer, fairness, ROWS, batches(ROWS, 200))
    assert abs(room(model, criterion, bound, ROWS.groups)) < 0.04
    worst = fairness.enforce(model, ROWS.x)
    assert room(model, criterion, bound, ROWS.groups) == pytest.approx(abs(worst - bound))
    assert accuracy(model, ROWS) > 0.8


@pytest.mark.filterwarnings("ignore:The model meets the bound only after")
@pytest.mark.parametrize("penalised", [False, True])
@each_criterion
def test_with_no_groups_it_is_as_accurate_as_the_best_threshold(criterion, bound, penalised):
    model, optimizer, _ = start(ROWS, hidden=(), adam=True)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    fairness = RateConstraint(optimizer, criterion, bound, labels=ROWS.y)
    for rows in batches(ROWS, 150):
        optimizer.zero_grad()
        logits = model(ROWS.x[rows]).squeeze(1)
        penalty = fairness.penalty(logits, labels=ROWS.y[rows]) if penalised else 0
        (cross_entropy(logits, ROWS.y[rows]) + penalty).backward()
        optimizer.step()
    fairness.enforce(model, ROWS.x, held_out=torch.arange(1500) % 8 == 0 if penalised else None)
    assert 0 <= room(model, criterion, bound, torch.zeros(1500)) < 0.02
    score = ROWS.x[:, :4] @ torch.tensor([2, 0, 1.5, 1])
    label = criterion == "min_recall"
    best = ((score > score[ROWS.y == label].quantile(1 - bound)) == ROWS.y).double().mean()
    assert accuracy(model, ROWS) > best - 0.025


@pytest.mark.filterwarnings("ignore:The model meets the bound")
@pytest.mark.parametrize(("criterion", "bound"), [("min_recall", 1.0), ("max_false_positive_rate", 0.0)])
def test_the_strictest_bound_is_met(criterion, bound):
    model, _, fairness = start(ROWS, criterion, bound)
    assert fairness.enforce(model, ROWS.x) == bound
    assert room(model, criterion, bound, ROWS.groups) == 0


@pytest.mark.parametrize(("criterion", "label"), [("min_recall", 1), ("max_false_positive_rate", 0)])
def test_the_certificate_is_clopper_and_pearsons_limit_for_the_worst_group(criterion, label):
    groups, labels = ["a"] * 400 + ["b"] * 40 + ["a"] * 50, [label] * 440 + [1 - label] * 50
    is_right = np.r_[np.arange(400) < 360, np.arange(40) < 37, np.zeros(50, bool)]
    logits = np.where(is_right == label, 2.0, -2.0)
    exact = stats.binomtest(37, 40, alternative="greater").proportion_ci(0.95).low
    loose, tight = (0.8, 0.85) if label else (0.2, 0.15)
    fairness = RateConstraint(new_optimizer(), criterion, loose, groups, labels)
    found = fairness.certify(nn.Identity(), logits, groups, labels)
    assert found.limit == pytest.approx(exact if label else 1 - exact, abs=1e-4)
    assert (found.certified, found.gap) == (True, pytest.approx(0.9 if label else 0.1))
    assert ("lowest recall on new rows is at least 0.81" if label else "at most 0.18") in str(found)
    found = fairness.certify(nn.Identity(), logits, groups, labels, bound=tight)
    assert (found.certified, list(found.rows_needed)) == (False, [f"group b with label {label}"])
    assert f"in group b with label {label}" in str(found)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="compares groups"):
        RateConstraint(new_optimizer(), "demographic_parity", 0.1)
    with pytest.raises(ValueError, match="pass the labels"):
        RateConstraint(new_optimizer(), "min_recall", 0.8)
    with pytest.raises(ValueError, match="no row has label 1"):
        RateConstraint(new_optimizer(), "min_recall", 0.8, labels=[0, 0])
    with pytest.raises(ValueError, match="it is a recall"):
        RateConstraint(new_optimizer(), "min_recall", 80, labels=[0, 1])
    with pytest.raises(ValueError, match="built without groups"):
        RateConstraint(new_optimizer(), "min_recall", 0.8, labels=[0, 1]).penalty(torch.zeros(2), [0, 1])
