import re

import pytest
import torch
from loan_tables import load, loans, with_column

from torch_localmo._tabular.reporting.verdict import accuracy_warnings, cost_warnings, judge
from torch_localmo.experiments.tables import Bound, Predictions, evaluate, write_report


def report(folder, dataset, logits=None, **arguments):
    """The unconstrained model selects the first group and nobody else."""
    biased = evaluate(Predictions.of(dataset, 0.5 - dataset.groups))
    constrained = None if logits is None else evaluate(Predictions.of(dataset, logits))
    write_report(folder / "report.html", dataset, unconstrained=biased, constrained=constrained, **arguments)
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("bound", "fair", "biased"),
    [(Bound("demographic_parity", 0.1), 0, 1), (Bound("disparate_impact", 0.8), 1, 0)],
)
def test_verdict(tmp_path, bound, fair, biased):
    dataset = load(tmp_path, loans())
    page = report(tmp_path, dataset, torch.ones(80), bound=bound)
    assert f"Met on the training rows:</b> {fair:.4f}" in page
    assert f"The unconstrained model has {biased:.4f}" in page
    assert "The constrained model predicts one class" in page
    page = report(tmp_path, dataset, 0.5 - dataset.groups, bound=bound)
    assert f"Not met on the training rows:</b> {biased:.4f}" in page
    assert "one class" not in page


def test_without_a_constrained_model_or_test_rows(tmp_path):
    page = report(tmp_path, load(tmp_path, loans(), test_fraction=0))
    assert "No fairness bound was set" in page
    assert "Constrained" not in page
    assert "Test rows" not in page


def test_text_stays_text_and_nothing_is_fetched(tmp_path):
    dataset = load(tmp_path, with_column(loans(), "sex", lambda i, _: ["<i>a</i>", "{{ 6 * 7 }}"][i % 2]))
    page = report(tmp_path, dataset, warnings=["<i>"], settings={"<i>": "<i>"})
    assert "&lt;i&gt;a&lt;/i&gt;" in page
    assert "{{ 6 * 7 }}" in page
    assert not re.search(r"<i>|<script|<link|src=|url\(", page)


def verdict_of(dataset, logits, bound):
    return judge(dataset, evaluate(Predictions.of(dataset, logits)), bound, None)


@pytest.mark.parametrize(
    ("bound", "status", "words"),
    [
        (Bound("demographic_parity", 0.8), "met", "very likely holds"),
        (Bound("demographic_parity", 0.55), "open", "the test rows meet it"),
        (Bound("demographic_parity", 0.45), "open", "the test rows miss it"),
        (Bound("demographic_parity", 0.1), "failed", "very likely does not hold"),
        (Bound("disparate_impact", 0.2), "met", "very likely holds"),
        (Bound("disparate_impact", 0.9), "failed", "very likely does not hold"),
    ],
)
def test_the_verdict_on_new_rows_follows_the_test_rows_interval(tmp_path, bound, status, words):
    dataset = load(tmp_path, loans(600))
    every_other_test_row = (~dataset.is_train * dataset.groups).cumsum(0) % 2 == 0
    verdict = verdict_of(dataset, ((dataset.groups == 0) | every_other_test_row).float() - 0.5, bound)
    assert verdict.status == status
    assert words in verdict.headline
    assert (
        "groups 'Female' and 'Male': the model predicts 'yes' for 100.0% of the rows" in verdict.reasons[-1]
    )


def test_equalized_odds_names_the_rate_and_the_groups_that_set_the_gap(tmp_path):
    dataset = load(tmp_path, with_column(loans(200), "sex", lambda i, _: "abc"[i % 3]))
    selected = (
        (dataset.labels == 1) | (dataset.groups == 0) | ((dataset.groups == 2) & (dataset.row % 2 == 0))
    )
    reason = verdict_of(dataset, selected.float() - 0.5, Bound("equalized_odds", 0.1)).reasons[-1]
    assert "'a' and 'b'" in reason
    assert "100.0% of the truly negative rows in the first, and 0.0%" in reason


def test_a_model_is_compared_with_the_commoner_label(tmp_path):
    dataset = load(tmp_path, with_column(loans(160), "approved", lambda i, _: "no" if i % 4 else "yes"))
    always_no, perfect = -torch.ones(160), dataset.labels - 0.5
    assert "commoner label, 'no', is right on 75.0%" in verdict_of(dataset, perfect, None).accuracy
    assert accuracy_warnings(dataset, evaluate(Predictions.of(dataset, perfect))) == []
    assert "is no better than" in accuracy_warnings(dataset, evaluate(Predictions.of(dataset, always_no)))[0]


def test_the_chart_places_each_rate_and_the_columns_are_listed(tmp_path):
    page = report(tmp_path, load(tmp_path, loans()))
    assert re.findall(r'<circle cx="([^"]*)"', page) == ["100.00%", "0.00%"]
    assert '<th scope="row">income</th><td>number</td>' in page


def test_a_criterion_that_the_bound_made_much_worse_is_named(tmp_path):
    rows = with_column(loans(400), "sex", lambda i, _: "FM"[i % 2])
    dataset = load(
        tmp_path, with_column(rows, "approved", lambda i, _: "yes" if i % 10 in (0, 1, 3, 5) else "no")
    )
    # Parity from a perfect model: two thirds of the men's positive rows are turned down.
    free, fair = (
        evaluate(Predictions.of(dataset, chosen.float() - 0.5))
        for chosen in (dataset.labels, dataset.row % 10 < 2)
    )
    bound = Bound("demographic_parity", 0.05)
    (warning,) = cost_warnings(dataset, fair, free, bound)
    assert "equal opportunity gap (largest difference in true positive rate) went from 0.000 to 0." in warning
    assert cost_warnings(dataset, free, free, bound) == []
