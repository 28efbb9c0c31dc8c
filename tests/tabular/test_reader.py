import bz2
import gzip
import io
import lzma
import math
import zipfile

import openpyxl
import pandas as pd
import pytest
import torch
from loan_tables import as_text, load, loans, save, with_cell, with_column

from torch_localmo._tabular.reading.cells import parse_number
from torch_localmo._tabular.reading.limits import LIMITS
from torch_localmo._tabular.reading.reader import read_table
from torch_localmo.experiments.errors import InputError
from torch_localmo.experiments.tables import ReadOptions

ROWS = loans()
TEXT = as_text(ROWS)


def numbers_as(spell):
    return [ROWS[0], *([*(cell and spell(cell) for cell in row[:3]), *row[3:]] for row in ROWS[1:])]


def grouped(cell):
    return f"{float(cell):,.{len(cell.partition('.')[2])}f}"


def workbook(**sheets):
    def typed(cell):
        try:
            return float(cell)
        except ValueError:
            return cell or None

    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([typed(cell) for cell in row])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


FRAME = pd.read_csv(io.StringIO(TEXT))
TYPED = FRAME.astype({"rate": "float32", "sex": "category"}).assign(approved=FRAME.approved == "yes")

VARIANTS = {
    "zip": zipped(**{"data/loans.csv": TEXT, "__MACOSX/data/._loans.csv": "x", "README.txt": "Loans"}),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "parquet": FRAME.to_parquet(),
    "typed parquet with an index": TYPED.set_axis(FRAME.income.tolist()).to_parquet(),
    "code fence": f"```csv\n{TEXT}```\n",
    "row of units": [ROWS[0], ["USD", "(USD)", "%", "-", "", ""], *ROWS[1:]],
    "totals": [*ROWS, [sum(int(row[0]) for row in ROWS[1:]), "", "", "Total", "", ""]],
    **{name: TEXT.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "crlf": as_text(ROWS, newline="\r\n"),
    "cr": as_text(ROWS, newline="\r"),
    "tabs": as_text(ROWS, "\t"),
    "sep line": "sep=;\n" + as_text(numbers_as(lambda cell: cell.replace(".", ",")), ";"),
    "semicolons and points": as_text(ROWS, ";"),
    "thousands": numbers_as(grouped),
    "german": as_text(numbers_as(lambda cell: grouped(cell).translate(str.maketrans(",.", ".,"))), ";"),
    "french": as_text(numbers_as(lambda cell: grouped(cell).translate(str.maketrans(",.", "\u202f,"))), ";"),
    "title": "Loans, by branch\nExported 2024\n\n" + TEXT,
    "padded title": [["Loans", *[""] * 5], *ROWS],
    "footer": TEXT + "\nSource: the bank\n",
    "empty rows": [*ROWS[:5], [], [""] * 6, [" "], *ROWS[5:], []],
    "repeated header": [*ROWS[:5], ROWS[0], *ROWS[5:]],
    "index": [["", *ROWS[0]], *([i, *row] for i, row in enumerate(ROWS[1:]))],
    "index read back": [["Unnamed: 0", *ROWS[0]], *([i, *row] for i, row in enumerate(ROWS[1:]))],
    "row names of R": [ROWS[0], *([i, *row] for i, row in enumerate(ROWS[1:]))],
    "trailing delimiter": [ROWS[0], *([*row, ""] for row in ROWS[1:])],
    "case": [[cell.upper() if i % 3 == 0 else cell for cell in row] for i, row in enumerate(ROWS)],
    "spaces": [[f" {cell}\u00a0" if i % 2 == 0 else cell for cell in row] for i, row in enumerate(ROWS)],
    "padding with NUL": TEXT.replace("Köln", "Köln\0\0"),
    "full stop": with_cell(ROWS, "sex", 0, ROWS[1][4] + "."),
    "markers": [[cell or ["?", "NA", "n/a"][i % 3] for cell in row] for i, row in enumerate(ROWS)],
    "column order": [row[::-1] for row in ROWS],
    "gzip": gzip.compress(TEXT.encode("utf-16"), mtime=0),
    "xlsx": workbook(About=[["a", "b"], ["c", "d"]], Loans=[["Loans"], [], *ROWS]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variant_gives_the_clean_dataset(tmp_path, name):
    clean, variant = load(tmp_path, ROWS), load(tmp_path, VARIANTS[name])
    for field in ["features", "labels", "groups", "is_train", "row"]:
        assert torch.equal(getattr(variant, field), getattr(clean, field)), field
    assert variant.group_names == ("Female", "Male")
    assert [feature.lower() for feature in variant.preprocessing.feature_names] == (
        clean.preprocessing.feature_names
    )


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("12,34,567", ".", 1234567),
        ("1'234", ".", 1234),
        ("-$1,200", ".", -1200),
        ("3,5 €", ",", 3.5),
        ("(7)", ".", -7),
        ("7-", ".", -7),
        ("−1e-3", ".", -0.001),
        ("－１．５", ".", -1.5),
        ("12.5%", ".", 0.125),
        *((text, ".", math.nan) for text in ["1,5", "0,123", "inf", "1e999", "1_0", "10²", "3+", "-", "1-2"]),
    ],
)
def test_numbers(text, decimal, number):
    assert parse_number(text, decimal) == pytest.approx(number, nan_ok=True)


@pytest.mark.parametrize(
    ("encoding", "name", "city"),
    [("cp1250", "Płeć", "Łódź"), ("cp1251", "Город", "Москва"), ("cp932", "都市", "東京")],
)
def test_expected_names_reveal_the_code_page(tmp_path, encoding, name, city):
    table = read_table(save(tmp_path, f"{name},x\n{city},1\n".encode(encoding)), expect=[name])
    assert table.columns[0].texts == [city]
    assert encoding in table.notes[0]


@pytest.mark.parametrize("delimiter", [";", "\t"])
def test_ambiguous_number_needs_the_decimal_mark(tmp_path, delimiter):
    path = save(tmp_path, "a;b\n950;x\n1.234;y\n800;z\n".replace(";", delimiter))
    table = read_table(path)
    with pytest.raises(InputError, match=r"line 3, column 'a': '1.234' could be 1.234 or 1234.*data.decimal"):
        table.numbers(table.columns[0])
    for decimal, number in [("comma", 1234), ("point", 1.234)]:
        table = read_table(path, ReadOptions(decimal=decimal))
        assert table.numbers(table.columns[0]).tolist() == [950, number, 800]


def test_numbers_of_a_sheet_are_never_ambiguous(tmp_path):
    table = read_table(save(tmp_path, workbook(A=with_column([["a"], ["1.234"]], "b", lambda *_: "2,5"))))
    assert [table.numbers(column)[0] for column in table.columns] == [1.234, 2.5]


def test_a_file_of_an_archive_is_chosen_like_a_sheet(tmp_path):
    content = zipped(**{"old.csv": as_text(ROWS[:41]), "new.csv": TEXT})
    assert len(load(tmp_path, content, sheet="old").row) == 40


def test_sheet_is_asked_for_when_two_fit(tmp_path):
    content = workbook(Old=ROWS[:41], New=ROWS)
    with pytest.raises(InputError, match=r"data.sheet to one of 'Old', 'New'"):
        load(tmp_path, content)
    assert len(load(tmp_path, content, sheet="old").row) == 40


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "is empty"),
        (ROWS[:1], {}, "no rows below"),
        (bytes(range(256)), {}, "not a text table"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-20], {}, "damaged gzip"),
        (VARIANTS["xlsx"][:-99], {}, "not a readable xlsx"),
        (FRAME.to_json(orient="records"), {}, "is JSON"),
        (FRAME.to_json(orient="records", lines=True).encode("utf-16"), {}, "is JSON"),
        (FRAME.to_html(), {}, "is an HTML page"),
        ('<?xml version="1.0"?><rows/>', {}, "is XML"),
        (b"%PDF-1.7\n", {}, "is a PDF"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), {}, "not a text table.*Portable Network Graphics"),
        (zipped(**{"content.xml": ""}), {}, "is an OpenDocument"),
        (
            zipped(**{"a.csv": TEXT, "b.csv": TEXT}),
            {},
            "several files.*data.sheet to one of 'a.csv', 'b.csv'",
        ),
        (zipped(**{"a.json": FRAME.to_json()}), {}, "is JSON"),
        (VARIANTS["parquet"][:-9], {}, "not a readable Parquet"),
        (TEXT.encode() + b"\xe9", {}, "line 82.*data.encoding"),
        (TEXT + '1,2,3,"Oslo,Male,no\n4,5,6,Oslo,Male,no\n', {}, "line 82: a quote is never closed"),
        (TEXT + "1,2,3,Paris, TX,Male,no\n", {}, "line 82: 7 cells, but the header has 6"),
        (TEXT, {"encoding": "klingon"}, "data.encoding='klingon'"),
        (TEXT, {"delimiter": "ab"}, "data.delimiter='ab'"),
        (TEXT, {"decimal": "x"}, "data.decimal='x'"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_bad_file_gets_one_line(tmp_path, content, settings, message):
    with pytest.raises(InputError, match=message) as error:
        load(tmp_path, content, **settings)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("name", ["crlf", "gzip", "xlsx", "zip"])
@pytest.mark.parametrize("unit", LIMITS)
def test_limits_apply_after_unpacking(tmp_path, monkeypatch, name, unit):
    packed = len(VARIANTS[name]) if name != "crlf" else 1000
    monkeypatch.setitem(LIMITS, unit, packed + 1 if unit == "bytes" else 5)
    with pytest.raises(InputError, match=f"too large: the limit is .* {unit}"):
        assert len(load(tmp_path, VARIANTS[name]).features)
