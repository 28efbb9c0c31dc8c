import numpy as np
import pytest
import torch
from fairlearn import metrics as fairlearn
from scipy.stats import binomtest
from sklearn import metrics as sklearn

from torch_localmo._tabular.reporting.metrics import wilson
from torch_localmo.experiments.tables import group_metrics


def measure(decisions, labels, groups):
    names = [str(group) for group in range(max(groups) + 1)]
    return group_metrics(*map(torch.as_tensor, (decisions, labels, groups)), names)


@pytest.mark.parametrize("count", [2, 5])
def test_agrees_with_fairlearn(count):
    random = np.random.default_rng(count)
    groups, labels = random.integers(count, size=500), random.integers(2, size=500)
    decisions = (random.random(500) < 0.2 + 0.3 * labels + 0.08 * groups).astype(int)
    ours = measure(decisions, labels, groups)
    for name, theirs in {
        "demographic_parity": fairlearn.demographic_parity_difference,
        "equal_opportunity": fairlearn.equal_opportunity_difference,
        "equalized_odds": fairlearn.equalized_odds_difference,
        "disparate_impact": fairlearn.demographic_parity_ratio,
    }.items():
        assert ours.gaps[name].value == pytest.approx(theirs(labels, decisions, sensitive_features=groups))
    rates = {
        r: getattr(fairlearn, r) for r in ["selection_rate", "true_positive_rate", "false_positive_rate"]
    }
    rates["accuracy"] = lambda truth, predicted: np.mean(truth == predicted)
    frame = fairlearn.MetricFrame(metrics=rates, y_true=labels, y_pred=decisions, sensitive_features=groups)
    for rate in rates:
        assert [getattr(g, rate).value for g in ours.groups.values()] == pytest.approx(
            [*frame.by_group[rate]]
        )
        assert getattr(ours.overall, rate).value == pytest.approx(frame.overall[rate])


@pytest.mark.parametrize("count", [(0, 5), (5, 5), (3, 17), (480, 1000)])
def test_wilson_agrees_with_scipy(count):
    ours = wilson(*count)
    assert (ours.low, ours.high) == pytest.approx(tuple(binomtest(*count).proportion_ci(method="wilson")))


@pytest.mark.parametrize("rates", [[0.3, 0.5], [0.4, 0.4, 0.4, 0.4], [0.1, 0.3, 0.35]])
def test_gap_intervals_cover_the_truth(rates):
    random = np.random.default_rng(0)
    groups = np.repeat(np.arange(len(rates)), 80)
    truth = {"demographic_parity": max(rates) - min(rates), "disparate_impact": min(rates) / max(rates)}
    gaps = [
        measure(random.random(len(groups)) < np.array(rates)[groups], groups * 0, groups).gaps
        for _ in range(400)
    ]
    for name, value in truth.items():
        assert 0.92 <= np.mean([gap[name].low <= value <= gap[name].high for gap in gaps]) < 1


def test_rates_without_rows_are_left_out():
    metrics = measure([0, 0, 0], [1, 0, 0], [0, 0, 1])
    assert metrics.groups["1"].true_positive_rate is None
    assert metrics.gaps["equal_opportunity"] is None
    assert metrics.gaps["disparate_impact"] is None
    assert metrics.gaps["equalized_odds"].value == 0


def test_the_scores_are_scikit_learns():
    labels, logits = (torch.rand(300) < 0.2).float(), torch.randn(300)
    logits = (logits + labels).round(decimals=1)  # With ties
    ours = group_metrics(logits > 0, labels, torch.zeros(300), ["all"], logits).scores
    theirs = {
        "balanced_accuracy": sklearn.balanced_accuracy_score(labels, logits > 0),
        "recall": sklearn.recall_score(labels, logits > 0),
        "precision": sklearn.precision_score(labels, logits > 0),
        "auc": sklearn.roc_auc_score(labels, logits),
    }
    assert {name: estimate.value for name, estimate in ours.items()} == pytest.approx(theirs)
    assert all(0.02 < e.value - e.low < 0.15 and 0.02 < e.high - e.value < 0.15 for e in ours.values())
