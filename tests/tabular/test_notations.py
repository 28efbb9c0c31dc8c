"""Exports of other programs give the same features as the plain table, in CSV and in xlsx."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
import torch
from loan_tables import as_text, load, loans, save, with_cell, with_column

from torch_localmo.experiments.errors import InputError
from torch_localmo.experiments.models import mlp
from torch_localmo.experiments.tables import Classifier, load_dataset

ROWS = loans()
MOMENTS = [datetime(2023, 1, 13, 0, 5) + timedelta(days=5 * i, seconds=4177 * i) for i in range(80)]
SECONDS = [37 + 91 * i for i in range(80)]
DEBTS = [0 if i % 3 == 0 else 150 + 97 * i for i in range(80)]


def column(cells, name="x"):
    return with_column(ROWS, name, lambda i, _: cells[i])


def workbook(folder, rows, number_format=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for row in book.active.iter_rows(min_row=2) if number_format else ():
        row[-1].number_format = number_format
    book.save(folder / "loans.xlsx")
    return (folder / "loans.xlsx").read_bytes()


@pytest.fixture(params=["csv", "xlsx"])
def read(request, tmp_path):
    return lambda rows, **keys: load(
        tmp_path, rows if request.param == "csv" else workbook(tmp_path, rows), **keys
    )


def details(dataset, name="x"):
    return next(row[1:] for row in dataset.columns_read if row[0] == name)


def assert_same(first, second):
    torch.testing.assert_close(first.features, second.features)


@pytest.mark.parametrize(
    "marker", ["#DIV/0!", "#NAME?", "#WERT!", "#NV", "#####", ".a", "._", "Inf", "-inf", "∞"]
)
def test_an_error_among_numbers_is_a_missing_cell(read, marker):
    marked = read(with_cell(ROWS, "income", 7, marker))
    assert_same(marked, read(with_cell(ROWS, "income", 7, "")))
    assert "1 missing" in details(marked, "income")[1]


def test_an_unknown_word_among_numbers_points_to_the_markers(read):
    with pytest.raises(InputError, match=r"line 9.*'refused' is not a number.*data\.missing"):
        read(with_cell(ROWS, "income", 7, "refused"))


@pytest.mark.parametrize(
    "written",
    [
        lambda t: f"{t + timedelta(hours=1):%Y/%m/%d %I:%M:%S %p} GMT+1",
        lambda t: f"{t:%d-%b-%y %I.%M.%S}.000000000 {t:%p}".upper(),
        lambda t: f"{t:%d%b%Y:%H:%M:%S}".upper(),
        lambda t: f"{t:%d/%b/%Y:%H:%M:%S} +0000",
        lambda t: f"{t:%Y-%m-%d-%H.%M.%S}.000000",
        lambda t: f"{t:%a %b %d %Y %H:%M:%S} GMT+0000 (Coordinated Universal Time)",
    ],
    ids=["forms", "oracle", "sas", "web server", "db2", "javascript"],
)
def test_timestamps(read, written):
    theirs = read(with_cell(column(list(map(written, MOMENTS))), "x", 5, "0000-00-00 00:00:00"))
    plain = read(with_cell(column(list(map(str, MOMENTS))), "x", 5, ""))
    assert details(theirs)[0] == "date"
    assert theirs.preprocessing.encoders[-1].mean == pytest.approx(
        plain.preprocessing.encoders[-1].mean, abs=1e-9
    )
    assert_same(theirs, plain)


@pytest.mark.parametrize(
    "written",
    [
        lambda s: str(timedelta(seconds=s)),
        lambda s: f"0 days {s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}",
        lambda s: str(timedelta(seconds=s)) if s >= 3600 else f"{s // 60}:{s % 60:02}",
        lambda s: f"{s // 3600}h {s // 60 % 60}m {s % 60}s",
        lambda s: f"PT{s // 60}M{s % 60}S",
        lambda s: timedelta(seconds=s),
    ],
)
def test_a_duration_is_its_seconds(read, written):
    dataset = read(column(list(map(written, SECONDS))), test_fraction=0)
    assert details(dataset)[0] == "duration"
    assert dataset.preprocessing.encoders[-1].mean == pytest.approx(np.mean(SECONDS))
    assert_same(dataset, read(column(SECONDS), test_fraction=0))


@pytest.mark.parametrize(
    ("limit", "number"), [("90+", 90), (">89", 89), ("<5", 5), ("≥ 90", 90), ("90 or more", 90)]
)
def test_a_limit_is_the_number_that_it_names(read, limit, number):
    ages = [20 + i % 50 for i in range(80)]
    limited, plain = (
        read(column([value if i % 5 == 0 else age for i, age in enumerate(ages)]))
        for value in (limit, number)
    )
    assert_same(limited, plain)
    assert any(repr(limit) in note for note in limited.notes)


@pytest.mark.parametrize(
    ("form", "dash"), [(" {:,.2f} ", " -   "), (" $ {:,.2f} ", " $ -   "), ("{:.2f} €", "- €")]
)
def test_the_accountants_dash_is_zero_in_training_and_in_new_rows(read, tmp_path, form, dash):
    rows = column([form.format(debt) if debt else dash for debt in DEBTS])
    dataset = read(rows)
    assert_same(dataset, read(column(DEBTS)))
    classifier = Classifier.of(dataset, mlp(dataset.features.shape[1], [], 1))
    assert classifier.predict(save(tmp_path, rows[:2])).logits == classifier.logits(dataset.features[:1])


@pytest.mark.parametrize(
    "cells", [[debt or "-" for debt in DEBTS], ["0.00", *(f"{d:,.2f}" if d else "-" for d in DEBTS[1:])]]
)
def test_a_dash_that_may_be_either_is_asked_about(read, cells):
    with pytest.raises(InputError, match=r"'-' could be 0.*data\.dash=zero"):
        read(column(cells))
    assert_same(read(column(cells), dash="zero"), read(column(DEBTS)))
    assert_same(read(column(cells), dash="missing"), read(column(["" if c == "-" else c for c in cells])))


def test_a_dash_is_missing_where_zero_would_be_far_off(read):
    ages = [30 + i % 40 for i in range(80)]
    assert "1 missing" in details(read(column(["-", *ages[1:]])))[1]


def test_a_workbooks_zeros_make_codes(tmp_path):
    zips = [[2134, 10001, 94103][i % 3] for i in range(80)]
    formatted = load(tmp_path, workbook(tmp_path, column(zips), "00000"))
    assert (
        formatted.preprocessing.encoders
        == load(tmp_path, column([f"{z:05}" for z in zips])).preprocessing.encoders
    )
    assert "x=02134" in formatted.preprocessing.feature_names


@pytest.mark.parametrize(
    ("name", "is_used"),
    [
        *(
            (name, False)
            for name in ["CustomerID", "Kunden-Nr", "userid", "Account No.", "IDClient", "Kundennummer"]
        ),
        *((name, True) for name in ["paid", "number of visits", "num_calls", "casino"]),
    ],
)
def test_distinct_numbers_are_an_identifier_by_their_name(tmp_path, name, is_used):
    dataset = load(tmp_path, column([15_600_000 + 7919 * i for i in range(80)], name))
    assert (name in dataset.preprocessing.feature_names) == is_used
    assert any("data.id" in note for note in dataset.notes) != is_used


def test_columns_of_one_name_are_both_used_unless_a_key_names_them(read):
    rows = [["Score" if cell in ("income", "rate") else cell for cell in ROWS[0]], *ROWS[1:]]
    assert {"Score (1)", "Score (2)"} <= set(read(rows).preprocessing.feature_names)
    assert "Score (1)" not in read(rows, drop="Score (1)").preprocessing.feature_names
    with pytest.raises(InputError, match="several columns named 'score'"):
        read(rows, drop="score")


@pytest.mark.parametrize("coded", [True, False])
def test_a_surveys_questions_are_skipped(read, coded):
    questions = [f"Q{i}: what is your {name}?" for i, name in enumerate(ROWS[0])]
    codes = [[f'{{"ImportId":"QID{i}"}}' for i in range(6)]] * coded
    dataset = read([ROWS[0], questions, *codes, *ROWS[1:]])
    assert_same(dataset, read(ROWS))
    assert dataset.row.tolist() == list(range(80))
    assert any(f"goes on to line {2 + coded}" in note for note in dataset.notes)


def test_spaces_separate_cells(tmp_path):
    rows = [[cell.replace(" ", "_") or "NA" for cell in row] for row in ROWS]
    aligned = "\n".join("".join(cell.rjust(14) for cell in row) for row in rows)
    for text in as_text(rows, " "), aligned:
        assert_same(load(tmp_path, text), load(tmp_path, rows))


def test_no_part_of_the_training_table_is_refused(tmp_path):
    """Each kind of row has what is rare in the whole: tiny amounts, empty cells, values with no feature."""
    random = np.random.default_rng(0)
    rows = [["gain", "job", "city", "owner", "sex", "approved"]]
    for i in range(2000):
        gain = [3, 4, 5, 6][i % 4] if i < 6 else 900_000 + i if i < 12 else random.integers(3000, 9000)
        city = f"hamlet {i}" if 20 <= i < 26 else f"town {i % 100}"
        owner = "maybe" if i == 30 else "yes" if i % 3 else "no"
        rows.append([gain, "" if 12 <= i < 20 else "abc"[i % 3], city, owner, "FM"[i % 2], i % 7 % 2])
    for seed in range(3):
        dataset = load_dataset(
            "csv", path=save(tmp_path, rows), label="approved", sensitive="sex", seed=seed, test_fraction=0.5
        )
        Classifier.of(dataset, mlp(dataset.features.shape[1], [], 1)).save(tmp_path / "classifier.pt")
        classifier = Classifier.load(tmp_path)
        for start, end in (0, 6), (6, 12), (12, 20), (20, 26), (30, 31):
            found = classifier.predict(save(tmp_path, [rows[0], *rows[1 + start : 1 + end]]))
            assert torch.equal(found.logits, classifier.logits(dataset.encoded[start:end]))
