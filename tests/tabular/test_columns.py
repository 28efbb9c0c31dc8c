"""What each kind of column is read as."""

from datetime import datetime, timedelta

import numpy as np
import pytest
import torch
from loan_tables import load, loans, with_cell, with_column
from openpyxl.utils.datetime import to_excel

from torch_localmo._tabular.reading.dates import parse_date
from torch_localmo.experiments.errors import InputError

ROWS = loans()
DAYS = [datetime(2021, 11, 20) + timedelta(days=i * 37 % 500) for i in range(80)]
AMOUNTS = [1 + i * 137 % 2500 for i in range(80)]


def with_x(cells):
    return with_column(ROWS, "x", lambda i, _: cells[i % len(cells)])


def read_as(dataset, name="x"):
    return next(": ".join(row[1:]) for row in dataset.columns_read if row[0] == name)


def assert_reads_as(dataset, numbers):
    train = np.array(numbers)[dataset.is_train.numpy()]
    expected = (np.array(numbers) - train.mean()) / train.std()
    np.testing.assert_allclose(dataset.features[:, -1], expected, atol=1e-5)


@pytest.mark.parametrize(
    "spelling",
    [
        *["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m/%d/%y"],
        *["%d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %d %B %Y", "%Y年%m月%d日"],
        *["%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%a %b %d %H:%M:%S %Y"],
    ],
)
def test_dates_become_days(tmp_path, spelling):
    dataset = load(tmp_path, with_x([day.strftime(spelling) for day in DAYS]))
    assert_reads_as(dataset, [day.toordinal() for day in DAYS])
    assert read_as(dataset).startswith("date: 2021-1")


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("5. März 2023", datetime(2023, 3, 5)),
        ("1er février 2023", datetime(2023, 2, 1)),
        ("5 de enero de 2023", datetime(2023, 1, 5)),
        ("Sept 3rd, 2023", datetime(2023, 9, 3)),
        ("Mar 2023", datetime(2023, 3, 1)),
        ("2023-03", datetime(2023, 3, 1)),
        ("31/12/55", datetime(1955, 12, 31)),
        ("2023-03-05T01:30:00+02:00", datetime(2023, 3, 4, 23, 30)),
    ],
)
def test_a_date_is_excels_serial_number(text, moment):
    assert parse_date(text, "dmy") == pytest.approx(to_excel(moment), abs=1e-6)


def test_serial_numbers_may_stand_among_dates(tmp_path):
    cells = [f"{day:%d.%m.%Y}" if i % 2 else int(to_excel(day)) for i, day in enumerate(DAYS)]
    assert_reads_as(load(tmp_path, with_x(cells)), [day.toordinal() for day in DAYS])


def test_day_and_month_are_never_guessed(tmp_path):
    days = [day.replace(day=1 + i % 12) for i, day in enumerate(DAYS)]
    rows, expected = with_x([f"{day:%m/%d/%Y}" for day in days]), [day.toordinal() for day in days]
    with pytest.raises(InputError, match=r"'11/01/2021' could be 2021-01-11 or 2021-11-01.*data.date_order"):
        load(tmp_path, rows)
    assert_reads_as(load(tmp_path, rows, date_order="mdy"), expected)
    assert_reads_as(load(tmp_path, with_column(rows, "paid", lambda *_: "12/31/2024")), expected)


@pytest.mark.parametrize(
    "spelling",
    [
        "{:.2f} USD",
        "EUR {:,}",
        "CHF{}",
        "R$ {}",
        "{} kr.",
        "{} months",
        "{}kg",
        "{} m²",
        "{} km/h",
        "{} percent",
    ],
)
def test_a_number_with_a_unit_is_a_number(tmp_path, spelling):
    assert_reads_as(load(tmp_path, with_x(list(map(spelling.format, AMOUNTS)))), AMOUNTS)


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1 year", "2 Years", "5 yrs", "3"], [1, 2, 5, 3]),
        (["$5", "7", "9 USD", "$(2)"], [5, 7, 9, -2]),
        (["7%", "0", "12.5 %", "3%"], [7, 0, 12.5, 3]),
        (["1.200,50 EUR", "3,25 €"], [1200.5, 3.25]),
    ],
)
def test_one_unit_has_many_spellings(tmp_path, cells, numbers):
    assert_reads_as(load(tmp_path, with_x(cells)), numbers * (80 // len(numbers)))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["7%", "8%", "7"], "line 4, column 'x': '7' and '7%' on line 2 are not written in the same unit"),
        (["$5", "€5"], "same unit"),
        ([f"{a} {'kg' if a % 3 else 'lb'}" for a in AMOUNTS], "same unit"),
        ([f"{a}k" if a % 3 else a for a in AMOUNTS], "same unit"),
        ([*AMOUNTS[:79], "2 years"], "line 81.*same unit"),
        (["13/01/2024", "01/14/2024", "15/01/2024"], "line 3.*not a date in the order dmy"),
        ([*(f"{day:%Y-%m-%d}" for day in DAYS[:79]), "2023-02-30"], "line 81.*not a date"),
        ([f"15/01/{year}" for year in range(25, 35)], "does not show its century"),
    ],
)
def test_a_column_that_could_be_misread_stops_the_run(tmp_path, cells, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, with_x(cells))


@pytest.mark.parametrize(
    "cells",
    [
        ["02134", "10001", "94103"],
        ["1st", "2nd", "3rd"],
        ["6 months", "1 year", "2 years"],
        ["< 1 year", "2 years", "3 years", "10+ years"],
        ["1.2.10", "1.3.11", "2.1.12"],
        ["18-25", "26-35"],
        ["may", "jun"],
    ],
)
def test_codes_and_bands_are_categories(tmp_path, cells):
    dataset = load(tmp_path, with_x(cells))
    assert (
        dataset.features[:, -len(cells) :].sum(0).tolist() == np.bincount(np.arange(80) % len(cells)).tolist()
    )
    assert read_as(dataset).startswith("category")


def test_padded_amounts_can_be_declared_numbers(tmp_path):
    assert_reads_as(load(tmp_path, with_x([f"{amount:06}" for amount in AMOUNTS]), numeric="x"), AMOUNTS)


def test_yes_and_true_are_one_value(tmp_path):
    mixed = with_x(["yes", "no", "TRUE", "False"])
    mixed = with_column(mixed, "approved", lambda i, old: old if i % 2 else old == "yes")
    dataset, clean = load(tmp_path, mixed), load(tmp_path, with_x(["yes", "no"]))
    assert torch.equal(dataset.features, clean.features)
    assert torch.equal(dataset.labels, clean.labels)


@pytest.mark.parametrize(
    ("cells", "settings", "groups"),
    [
        (["EU", "NA", "APAC"], {}, ("APAC", "EU", "NA")),
        (["ZA", "NA", "BW", "AO"], {}, ("AO", "BW", "NA", "ZA")),
        (["F", "NA", "M"], {}, ("F", "M")),
        (["a", "NA", "b", "?"], {"missing": ["?"]}, ("a", "b", "NA")),
        (["a", "Unknown", "b"], {"missing": "unknown"}, ("a", "b")),
    ],
)
def test_na_can_be_a_group(tmp_path, cells, settings, groups):
    assert load(tmp_path, with_x(cells), sensitive="x", **settings).group_names == groups


def test_a_number_can_mark_a_missing_value(tmp_path):
    marked = with_cell(with_cell(ROWS, "balance", 3, "-999.0"), "rate", 0, "NA")
    empty = with_cell(ROWS, "rate", 0, "")
    assert torch.equal(load(tmp_path, marked, missing=[-999]).features, load(tmp_path, empty).features)


def total(rows, title):
    return [sum(int(row[0]) for row in rows), "", "", title, "", ""]


@pytest.mark.parametrize(
    "rows",
    [
        [*ROWS, total(ROWS[1:], "")],
        [*ROWS, total(ROWS[1:], "Yhteensä")],
        [*ROWS, ["Grand total:", "1.5", "", "", "", "41"]],
        [*ROWS, total(ROWS[1:], "Sum"), ["45000", "", "", "Average", "", ""]],
        [ROWS[0], total(ROWS[1:], "TOTAL"), *ROWS[1:]],
        [*ROWS[:41], total(ROWS[1:41], "May total"), *ROWS[41:], total(ROWS[41:], "June total")],
    ],
)
def test_totals_are_skipped(tmp_path, rows):
    dataset = load(tmp_path, rows)
    assert torch.equal(dataset.features, load(tmp_path, ROWS).features)
    assert [rows[1 + row] for row in dataset.row] == ROWS[1:]
    assert any(note.startswith("Rows of totals") for note in dataset.notes)


@pytest.mark.parametrize("rows", [with_x(["partial", "total"]), with_cell(ROWS, "city", 79, "Total")])
def test_a_value_called_total_is_kept(tmp_path, rows):
    assert len(load(tmp_path, rows).row) == 80


@pytest.mark.parametrize(
    "leak",
    [
        lambda i, yes: "paid out" if yes else ["closed", "refused"][i % 2],
        lambda i, yes: i + 0.5 + 100 * yes,
        lambda i, yes: i + 0.5 if yes else "",
        lambda i, yes: 2 if yes else [1, 3][i % 2],
    ],
)
def test_a_column_that_gives_away_the_label_is_named(tmp_path, leak):
    dataset = load(tmp_path, with_x([leak(i, row[5] == "yes") for i, row in enumerate(ROWS[1:])]))
    [warning] = [note for note in dataset.notes if note.startswith("Warning")]
    assert "'x' all but gives away the label" in warning


def test_a_count_of_rows_is_a_feature_if_declared_a_number(tmp_path):
    assert_reads_as(load(tmp_path, with_x(range(80)), numeric="x"), range(80))
