"""A saved classifier reads new rows as it read its training rows, or says why it cannot."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from command import localmo
from loan_tables import as_text, load, save

from torch_localmo._tabular.columns.extent import Extent
from torch_localmo.experiments.errors import InputError
from torch_localmo.experiments.models import mlp
from torch_localmo.experiments.tables import Classifier, ReadOptions, write_predictions

FIXTURES = Path(__file__).parents[1] / "fixtures"


def applicant(i, **changes):
    return {
        "income": 0 if i % 10 == 9 else 2200 + i * 370 % 5000,
        "rate": f"{3 + i % 15}%",
        "term": f"{12 + i % 5 * 12} months",
        "applied": f"{1 + i % 28:02}/{1 + i % 11:02}/2023",
        "zip": ["02134", "10001", "94103"][i % 3],
        "region": ["NA", "EU", "APAC", "EU"][i % 4],
        "owner": ["yes", "no"][i % 7 % 2],
        "insured": i % 3 % 2,
        "sex": "FM"[i % 2],
        "approved": ["yes", "no"][i % 11 % 2],
        **changes,
    }


def table(*applicants):
    return [list(applicants[0]), *(list(row.values()) for row in applicants)]


TRAINING = table(*map(applicant, range(60)))


def trained(folder, content, **settings):
    dataset = load(folder, content, **settings)
    Classifier.of(dataset, mlp(dataset.features.shape[1], [], 1)).save(folder / "classifier.pt")
    return Classifier.load(folder / "classifier.pt")


@pytest.fixture(scope="module")
def classifier(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("trained"), TRAINING)


def test_each_training_row_fits_on_its_own(tmp_path, classifier):
    together = classifier.predict(save(tmp_path, TRAINING)).logits
    alone = [classifier.predict(save(tmp_path, [TRAINING[0], row])) for row in TRAINING[1:]]
    torch.testing.assert_close(torch.cat([predictions.logits for predictions in alone]), together)
    assert {len(predictions.notes) for predictions in alone} == {1}


@pytest.mark.parametrize(("income", "fits"), [(2, True), (3e6, True), (0.001, False), (1e8, False)])
def test_one_row_may_lie_in_the_tails_of_a_widely_spread_column(tmp_path, income, fits):
    incomes = [3, *(round(1000 * 1.03**i) for i in range(230))]
    rows = table(*(applicant(i, income=value) for i, value in enumerate(incomes)))
    classifier = trained(tmp_path, rows, test_fraction=0)
    notes = classifier.predict(save(tmp_path, table(applicant(0, income=income))), strict=False).notes
    assert fits != any("is far from" in note for note in notes)


@pytest.mark.parametrize("kind", ["normal", "uniform", "exponential"])
def test_values_near_zero_are_not_odd_where_the_training_values_run_down_to_it(kind):
    draw = getattr(np.random.default_rng(0), kind)
    alarms = [Extent.of(draw(size=1000)).outliers(draw(size=1000)).any() for _ in range(200)]
    assert np.mean(alarms) < 0.05


@pytest.mark.parametrize(
    "change",
    [
        *({"owner": text} for text in ["TRUE", "Y", "1"]),
        *({"applied": text} for text in ["2023-01-01", "1 Jan 2023", "44927", "1/1/23"]),
        *({"term": text} for text in ["12", "12 mo."]),
        {"insured": "FALSE"},
        {"rate": "0.03"},
        {"zip": "2134"},
        {"income": "$2,200"},
    ],
    ids=str,
)
def test_another_spelling_gives_the_same_score(tmp_path, classifier, change):
    expected = classifier.predict(save(tmp_path, table(applicant(0)))).logits
    assert classifier.predict(save(tmp_path, table(applicant(0, **change)))).logits == expected


def test_an_ambiguous_cell_is_read_as_in_training(tmp_path):
    german = [applicant(i, income=f"{2 + i % 5}.{i + 100},50") for i in range(60)]
    classifier = trained(tmp_path, as_text(table(*german), ";"))
    plain = table(applicant(0, income=5200, applied="2023-02-01"))
    ambiguous = table(applicant(0, income="5.200", applied="01/02/2023"))
    first, second = (classifier.predict(save(tmp_path, rows)).logits for rows in (plain, ambiguous))
    assert first == second


@pytest.mark.parametrize(
    ("change", "rows", "message"),
    [
        ({"rate": "5"}, 1, "'5' has no percent sign"),
        ({"income": "5.200"}, 1, "reads as 5.2, but 5200 fits.*data.decimal"),
        ({"income": "5.2"}, 1, "'5.2' is far from the training rows' 0 to"),
        ({"income": "62400"}, 4, "is far from"),
        ({"income": "52k"}, 1, "is far from"),
        ({"term": "20 years"}, 1, "not in the training rows' unit, 'month'"),
        ({"applied": "2031-01-01"}, 1, "far from the training rows' 2023-"),
        ({"owner": "ja"}, 1, "never saw, such as 'ja'"),
        ({"region": "Europe"}, 3, "3 of 3 rows hold values that training never saw"),
        ({"income": ""}, 5, "it is empty"),
    ],
    ids=str,
)
def test_a_column_that_does_not_fit_stops_unless_told_otherwise(tmp_path, classifier, change, rows, message):
    path = save(tmp_path, table(*(applicant(i, **change) for i in range(rows))))
    with pytest.raises(InputError, match=f"{message}.*experiment.strict=false") as error:
        classifier.predict(path)
    warning = classifier.predict(path, strict=False).notes[1]
    assert warning.removeprefix("Warning: ")[:-1] in str(error.value)


def test_the_keys_that_a_message_names_give_the_meant_value(tmp_path, classifier):
    meant = classifier.predict(save(tmp_path, table(applicant(0, income=5200, rate="5%")))).logits
    path = save(tmp_path, table(applicant(0, income="5.200", rate=5)))
    assert classifier.predict(path, ReadOptions(decimal="comma"), strict=False).logits == meant


@pytest.mark.parametrize("income", [900_000, 5.2])
def test_one_odd_row_among_sound_ones_is_only_named(tmp_path, classifier, income):
    rows = table(applicant(0), applicant(1, income=income, zip="60601"), applicant(2))
    notes = " ".join(classifier.predict(save(tmp_path, rows)).notes)
    assert f"line 3, column 'income': '{income}' is far" in notes
    assert "'60601', in 1 of 3 rows" in notes


def test_a_row_of_totals_is_not_scored(tmp_path, classifier):
    totals = dict.fromkeys(applicant(0), "") | {"income": 4770, "sex": "Total"}
    predictions = classifier.predict(save(tmp_path, table(applicant(0), applicant(1), totals)))
    assert (predictions.row.tolist(), predictions.group_names) == ([0, 1], ("F", "M"))


def test_identifiers_reach_the_predictions_as_written(tmp_path):
    classifier = trained(tmp_path, table(*(applicant(i, row=i % 3) for i in range(60))), id="row")
    cells = ["007", "NA", "=1+1"]
    path = save(tmp_path, table(*(applicant(i, row=cell) for i, cell in enumerate(cells))))
    write_predictions(tmp_path / "out.csv", classifier.predict(path))
    written = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert written.input_row.tolist() == ["007", "NA", "'=1+1"]
    assert "row" not in classifier.preprocessing.feature_names


def test_a_run_of_format_1_predicts_the_same_and_resumes(tmp_path):
    """Its table has dates, units and codes, which that run read as categories and numbers."""
    old, path = FIXTURES / "run_format_1", f"data.path='{save(tmp_path, TRAINING)}'"
    expected = pd.read_csv(old / "predictions.csv").score
    localmo(tmp_path / "new", "experiment=predict", f"experiment.classifier='{old}'", path)
    pd.testing.assert_series_equal(pd.read_csv(tmp_path / "new/predictions.csv").score, expected)

    keys = ["data=csv", path, "data.label=approved", "data.sensitive=sex", "fairness=none", "model=linear"]
    for resumed, folder in [(old, tmp_path / "once"), (tmp_path / "once", tmp_path / "twice")]:
        localmo(folder, *keys, "trainer.steps=5", f"trainer.resume='{resumed}'")
        pd.testing.assert_series_equal(pd.read_csv(folder / "predictions.csv").score, expected)


def test_format_1_warns_where_a_newer_classifier_would_stop(tmp_path):
    path = save(tmp_path, table(applicant(0, rate="5")))
    assert (
        "'5' is far from" in Classifier.load(FIXTURES / "run_format_1/classifier.pt").predict(path).notes[1]
    )
