from itertools import product

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

from torch_localmo.fairness import RateConstraint
from torch_localmo.fairness._limits import gap_limit


def constraint(criterion="demographic_parity", bound=0.1, groups="aabb", labels=(0, 1, 0, 1)):
    return RateConstraint(torch.optim.Adam(nn.Linear(1, 1).parameters()), criterion, bound, [*groups], labels)


def certify(fairness, cells, **options):
    """`cells` maps a group, or a group and a label, to its selected rows and its rows."""
    rows = [(key, 1.0 if row < k else -1.0) for key, (k, n) in cells.items() for row in range(n)]
    groups, labels = [key[0] for key, _ in rows], [int(key[1:] or 0) for key, _ in rows]
    return fairness.certify(
        nn.Identity(), torch.tensor([logit for _, logit in rows]), groups, labels, **options
    )


@pytest.mark.parametrize("is_ratio", [False, True])
@pytest.mark.parametrize("sizes", [(1, 2), (3, 25), (12, 12)])
def test_the_limit_covers_every_pair_of_true_rates_in_small_groups(sizes, is_ratio):
    """Exactly: the probabilities of all outcomes are added up."""
    outcomes = np.array(list(product(*(range(size + 1) for size in sizes))), float)
    limits = np.array([gap_limit(k, np.array(sizes, float), is_ratio, 0.9).value for k in outcomes])
    rates = np.array(list(product(np.linspace(0.005, 0.995, 34), repeat=2)))
    chances = stats.binom.pmf(outcomes, sizes, rates[:, None]).prod(2)
    low, high = rates.min(1, keepdims=True), rates.max(1, keepdims=True)
    wrong = limits > low / high if is_ratio else limits < high - low
    assert 0.03 < (chances * wrong).sum(1).max() <= 0.1


@pytest.mark.parametrize("is_ratio", [False, True])
def test_the_limit_is_the_worst_pairs_quantile_of_beta_variables(is_ratio):
    selected, sizes = np.array([30.0, 2, 5000, 41]), np.array([100.0, 9, 20_000, 90])
    random = np.random.default_rng(0)
    upper = random.beta(selected + 1, sizes - selected, (100_000, 4)).T
    lower = random.beta(selected, sizes - selected + 1, (100_000, 4)).T
    distances = {
        (a, b): np.quantile(1 - lower[b] / upper[a] if is_ratio else upper[a] - lower[b], 0.95)
        for a, b in product(range(4), repeat=2)
        if a != b
    }
    value, *pair = gap_limit(selected, sizes, is_ratio, 0.95)
    assert (1 - value if is_ratio else value) == pytest.approx(max(distances.values()), abs=0.003)
    assert tuple(pair) == max(distances, key=distances.get)


def test_in_large_groups_the_limit_is_the_normal_one():
    found = certify(constraint(), {"a": (3000, 10_000), "b": (5000, 20_000)}, confidence=0.99)
    error = np.sqrt(0.3 * 0.7 / 10_000 + 0.25 * 0.75 / 20_000)
    assert found.limit == pytest.approx(0.05 + stats.norm.ppf(0.99) * error, abs=2e-4)
    assert (bool(found), found.gap, found.groups) == (True, pytest.approx(0.05), ("group a", "group b"))
    assert str(found).startswith("Certified: with 99% confidence, the demographic parity gap")


def test_many_groups_just_over_the_bound_are_rarely_certified():
    rates, sizes = np.array([0.3, 0.501, 0.4, 0.4, 0.4]), np.array([400.0, 400, 900, 900, 900])
    draws = np.random.default_rng(0).binomial(sizes.astype(int), rates, (400, 5))
    assert 0.1 < np.mean([gap_limit(selected, sizes, False, 0.8).value <= 0.2 for selected in draws]) < 0.22


def test_equalized_odds_needs_both_rates_and_equal_opportunity_one():
    cells = {"a1": (800, 1000), "b1": (800, 1000), "a0": (100, 1000), "b0": (250, 1000)}
    assert certify(constraint("equal_opportunity"), cells)
    found = certify(constraint("equalized_odds"), cells)
    assert (found.certified, found.rows_needed) == (False, {})
    assert found.groups == ("group b with label 0", "group a with label 0")
    assert "Train under a tighter bound" in str(found)
    assert certify(constraint("equalized_odds"), cells, bound=0.2)


@pytest.mark.parametrize(("criterion", "bound"), [("demographic_parity", 0.1), ("disparate_impact", 0.8)])
def test_a_small_group_is_named_with_the_rows_that_would_do(criterion, bound):
    fairness = constraint(criterion, bound)
    found = certify(fairness, {"a": (2000, 5000), "b": (8, 20)})
    ((name, rows),) = found.rows_needed.items()
    assert (found.certified, name) == (False, "group b")
    assert f"group b needs about {rows}" in str(found)
    for share, enough in (1.1, True), (0.8, False):
        size = 5 * round(share * rows / 5)
        assert certify(fairness, {"a": (2000, 5000), "b": (size * 2 // 5, size)}).certified == enough


def test_nothing_is_claimed_of_a_rate_with_no_rows():
    fairness = constraint("equal_opportunity", groups="aabbc", labels=[0, 1, 0, 1, 0])
    found = certify(fairness, {"a1": (900, 1000), "b1": (900, 1000), "c0": (0, 50)})
    assert not found
    assert list(found.rows_needed) == ["group c with label 1"]


@pytest.mark.filterwarnings("ignore:The model predicts one class")
def test_selecting_nobody_and_exact_parity_are_never_certified():
    assert not certify(constraint("disparate_impact", 0.5), {"a": (0, 1000), "b": (0, 1000)})
    assert "No number of rows" in str(certify(constraint(bound=0), {"a": (5, 10), "b": (5, 10)}))


@pytest.mark.filterwarnings("ignore:The model predicts one class")
def test_the_model_runs_in_evaluation_mode_and_keeps_its_own():
    model, groups = nn.Dropout(0.9), ["a", "b"] * 100
    assert constraint().certify(model, torch.ones(200), groups).gap == 0
    assert model.training


@pytest.mark.parametrize(
    ("logits", "groups", "confidence", "message"),
    [
        ([1.0, 1.0], "ab", 95, "such as 0.95"),
        ([1.0, 1.0], "ab", 0.05, "at least 0.5"),
        ([1.0], "ab", 0.95, "tensor of 2 rows"),
        ([1.0, np.nan], "ab", 0.95, "NaN"),
        ([1.0, 1.0], "az", 0.95, "group z is not among"),
    ],
)
def test_bad_arguments_are_named(logits, groups, confidence, message):
    with pytest.raises(ValueError, match=message):
        constraint().certify(nn.Identity(), torch.tensor(logits), [*groups], confidence=confidence)
