import re

import pytest
import torch
from loan_tables import load, loans, with_column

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
