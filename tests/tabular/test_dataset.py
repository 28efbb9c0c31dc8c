import json

import numpy as np
import pytest
import torch
from loan_tables import load, loans, with_cell, with_column

from torch_localmo._tabular.columns.preprocessing import Preprocessing
from torch_localmo.experiments.errors import InputError
from torch_localmo.experiments.tables import load_dataset

ROWS = loans()


def feature(dataset, name):
    return dataset.features[:, dataset.preprocessing.feature_names.index(name)].numpy()


def used_columns(dataset):
    return {encoder.column for encoder in dataset.preprocessing.encoders}


def test_adult_has_its_published_counts():
    adult = load_dataset("adult")
    assert adult.is_train.tolist() == [True] * 32_561 + [False] * 16_281
    assert (adult.labels[adult.is_train].sum(), adult.labels.sum()) == (7841, 11_687)
    assert (adult.group_names, adult.groups.bincount().tolist()) == (("Female", "Male"), [16_192, 32_650])
    assert len(used_columns(adult)) == 12
    assert not used_columns(adult) & {"sex", "fnlwgt", "income"}


def test_german_is_split_by_seed_within_group_and_label():
    german = load_dataset("german")
    assert german.labels.sum() == 700
    assert (german.groups == german.group_names.index("under 25")).sum() == 149
    strata = 2 * german.groups + german.labels.long()
    assert (strata[~german.is_train].bincount() - strata.bincount() / 4).abs().max() <= 0.5
    assert torch.equal(german.is_train, load_dataset("german").is_train)
    assert not torch.equal(german.is_train, load_dataset("german", seed=1).is_train)


def test_numbers_are_standardised_on_training_rows(tmp_path):
    dataset = load(tmp_path, ROWS)
    balance = np.array([float(row[1] or "nan") for row in ROWS[1:]])
    train = balance[dataset.is_train.numpy()]
    expected = np.nan_to_num((balance - np.nanmean(train)) / np.nanstd(train))
    np.testing.assert_allclose(feature(dataset, "balance"), expected, atol=1e-6)
    assert feature(dataset, "city=köln").tolist() == [row[3] == "Köln" for row in ROWS[1:]]


def test_test_rows_do_not_reach_the_preprocessing(tmp_path):
    clean = load(tmp_path, ROWS)
    row = int((~clean.is_train).nonzero()[0])
    changed = load(tmp_path, with_cell(with_cell(ROWS, "income", row, "1e300"), "city", row, "Oslo"))
    assert changed.preprocessing == clean.preprocessing
    assert changed.features.isfinite().all()
    assert any("'Oslo'" in note for note in changed.notes)


def test_preprocessing_is_plain_data(tmp_path):
    fitted = load(tmp_path, ROWS).preprocessing
    assert Preprocessing.from_plain(json.loads(json.dumps(fitted.to_plain()))) == fitted


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("code", lambda i, _: f"C-{i}"),
        ("number", lambda i, _: 1000 + i),
        ("customer_id", lambda i, _: i * 7919 % 10_007),
        ("constant", lambda *_: 3),
        ("empty", lambda *_: ""),
    ],
)
def test_useless_column_is_dropped_and_named(tmp_path, name, value):
    dataset = load(tmp_path, with_column(ROWS, name, value))
    assert torch.equal(dataset.features, load(tmp_path, ROWS).features)
    assert any(f"'{name}' is not a feature" in note for note in dataset.notes)


def test_repeated_identifier_gives_few_features(tmp_path):
    dataset = load(tmp_path, with_column(loans(3000), "customer", lambda i, _: f"C{i // 5}"))
    assert sum(name.startswith("customer=") for name in dataset.preprocessing.feature_names) == 100


def test_numbers_can_be_categories(tmp_path):
    rows = with_column(ROWS, "children", lambda i, _: ["0", "1", "2", "3+"][i % 4])
    dataset = load(tmp_path, with_column(rows, "zip", lambda i, _: 100 + i % 3), categorical="zip")
    assert {"children=3+", "children=0", "zip=101"} <= set(dataset.preprocessing.feature_names)


def test_choice_of_features(tmp_path):
    assert used_columns(load(tmp_path, ROWS, drop=["Rate", "city"])) == {"income", "balance"}
    assert "sex" in used_columns(load(tmp_path, ROWS, sensitive_as_feature=True))


@pytest.mark.parametrize(
    ("yes", "no", "positive"),
    [
        *(
            (*pair, None)
            for pair in [("1", "0"), ("1.0", "0.0"), ("+1", "-1"), ("Y", "N"), ("TRUE", "False")]
        ),
        ("2", "1", 2),
        ("0.0", "1.0", 0),
        ("no", "yes", False),
        ("Good", "Bad", "good"),
        ("+", "-", "+"),
    ],
)
def test_positive_label(tmp_path, yes, no, positive):
    rows = with_column(ROWS, "approved", lambda _, old: yes if old == "yes" else no)
    dataset = load(tmp_path, rows, positive=positive)
    assert dataset.labels.tolist() == [row[5] == "yes" for row in ROWS[1:]]
    assert f"positive label is '{yes}'" in dataset.notes[0]


def test_names_need_not_be_strings(tmp_path):
    rows = [[*ROWS[0][:4], "TRUE", "2024"], *ROWS[1:]]
    assert load(tmp_path, rows, label=2024, sensitive=True).label.column == "2024"


def test_rows_without_label_or_group_are_left_out(tmp_path):
    dataset = load(tmp_path, with_cell(with_cell(ROWS, "approved", 2, "?"), "sex", 5, ""))
    assert dataset.row.tolist() == [i for i in range(80) if i not in (2, 5)]
    assert "Rows with no label were left out: 1, the first on line 4." in dataset.notes
    assert "Rows with no group were left out: 1, the first on line 7." in dataset.notes


def test_intersections_and_a_group_of_one(tmp_path):
    rows = with_column(with_cell(ROWS, "sex", 7, "Other"), "band", lambda i, _: "AB"[i % 2])
    dataset = load(tmp_path, rows, sensitive=["sex", "band"], test_fraction=0.9)
    assert [dataset.group_names[g] for g in dataset.groups] == [f"{r[4]} & {r[6]}" for r in rows[1:]]
    assert dataset.is_train[7]


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (ROWS, {"label": "aproved"}, "no column 'aproved'.*'income', 'balance', 'rate', 'city', 'sex'"),
        (ROWS, {"drop": ["age"]}, r"no column 'age' \(data.drop\)"),
        (ROWS, {"sensitive": None}, "Set data.sensitive to one of 'income'"),
        (ROWS, {"sensitive": "Approved"}, "both name 'approved'"),
        (ROWS, {"sensitive": "income"}, "80 values, too many to be groups"),
        (ROWS, {"positive": "maybe"}, "cannot be 'maybe'"),
        (ROWS, {"test_fraction": 1}, "data.test_fraction"),
        (ROWS, {"drop": ROWS[0]}, "no column left"),
        (with_cell(ROWS, "approved", 9, "maybe"), {}, "two values but has 3.*'maybe'.*line 11"),
        (with_column(ROWS, "approved", lambda i, _: 1 + i % 2), {}, "not obvious.*data.positive"),
        (with_column(ROWS, "sex", lambda i, _: ["f", "F "][i % 2]), {}, "a single group"),
        (with_cell(ROWS, "income", 9, "lots"), {}, "line 11, column 'income': 'lots' is not a number"),
        (with_column(ROWS, "flag", lambda i, _: i % 2 if i else "x"), {}, "line 2, column 'flag': 'x'"),
    ],
)
def test_wrong_table_or_setting_is_named(tmp_path, rows, settings, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, rows, **settings)


def test_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv.*data\.path"):
        load_dataset("csv", path=tmp_path / "absent.csv", label="a", sensitive="b")


def test_each_column_says_how_it_was_read(tmp_path):
    kinds = [row[:2] for row in load(tmp_path, ROWS, drop="rate").columns_read]
    assert kinds == list(
        zip(ROWS[0], ["number", "number", "not used", "category", "group", "label"], strict=True)
    )


def test_listed_columns_are_the_only_features(tmp_path):
    rows = with_cell(ROWS, "rate", 0, "not read")
    assert used_columns(load(tmp_path, rows, features=["City", "income", "sex"])) == {"city", "income"}


@pytest.mark.parametrize("thresholds", [[60, 25], {"Age": [25, 60]}])
def test_thresholds_divide_a_sensitive_column(tmp_path, thresholds):
    rows = with_column(ROWS, "age", lambda i, _: f"{i} years")
    dataset = load(tmp_path, rows, sensitive=["age", "sex"], thresholds=thresholds)
    bands = [dataset.group_names[group].split(" & ")[0] for group in dataset.groups]
    assert bands == ["under 25"] * 25 + ["25 to under 60"] * 35 + ["60 or over"] * 20


@pytest.mark.parametrize(("positive", "labels"), [("Paid", [1, 0, 0, 0]), (["paid", "open"], [1, 0, 1, 0])])
def test_a_label_stands_against_the_rest(tmp_path, positive, labels):
    rows = with_column(ROWS, "approved", lambda i, _: ["paid", "lost", "open", "void"][i % 4])
    dataset = load(tmp_path, with_cell(rows, "approved", 1, "lots"), positive=positive)
    assert dataset.labels.tolist() == labels * 20
    assert "the label 'lots' is rare, and counts as negative. Check line 3" in dataset.notes[-1]


def with_groups(**sizes):
    names = [name for name, size in sizes.items() for _ in range(size)]
    return with_column(loans(len(names)), "sex", lambda i, _: names[i])


@pytest.mark.parametrize(
    ("sizes", "settings", "groups"),
    [
        ({"F": 40, "M": 60, "X": 1}, {"small_groups": "drop"}, {"F": 40, "M": 60}),
        ({"F": 40, "M": 60, "X": 1}, {"small_groups": "merge"}, {"F": 40, "M or X": 61}),
        ({"M": 60, "X": 6, "Y": 6}, {"small_groups": "merge"}, {"M": 60, "X or Y": 12}),
        ({"F": 40, "M": 60, "X": 20}, {"small_groups": "drop", "min_group_rows": 21}, {"F": 40, "M": 60}),
        ({"F": 6, "M": 8}, {"small_groups": "stop"}, {"F": 6, "M": 8}),
    ],
)
def test_small_groups_are_left_out_or_merged(tmp_path, sizes, settings, groups):
    dataset = load(tmp_path, with_groups(**sizes), **settings)
    assert dict(zip(dataset.group_names, dataset.groups.bincount().tolist(), strict=True)) == groups


def test_a_stray_group_is_named(tmp_path):
    with pytest.raises(InputError, match=r"'X' \(1 row, from line 102\).*data.small_groups"):
        load(tmp_path, with_groups(F=40, M=60, X=1), small_groups="stop")
    rows = with_column(with_groups(X=11, M=60), "approved", lambda i, _: int(i >= 10 and i % 2 == 0))
    with pytest.raises(InputError, match=r"'X' \(11 rows, 1 positive"):
        load(tmp_path, rows, small_groups="stop", rated_labels=[1])
