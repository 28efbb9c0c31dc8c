"""The public tables that ship with the package. Their credit is in data/README.md."""

import csv
import gzip
from collections.abc import Iterator
from importlib.resources import files

import numpy as np

from torch_localmo._tabular.reading.reader import build_table
from torch_localmo._tabular.reading.table import Mask, Table

_ADULT_HEADER = (
    "age,workclass,fnlwgt,education,education-num,marital-status,occupation,relationship,race,sex,"
    "capital-gain,capital-loss,hours-per-week,native-country,income"
)
_GERMAN_HEADER = (
    "checking-status,duration,credit-history,purpose,amount,savings,employment,instalment-rate,"
    "personal-status,other-debtors,residence,property,age,other-plans,housing,existing-credits,job,"
    "dependants,telephone,foreign-worker,credit"
)


def read_adult() -> tuple[Table, Mask]:
    """The official training rows followed by the test rows, and which rows are for training."""
    train = _lines("adult.data.gz")
    test = _lines("adult.test.gz")[1:]  # It starts with a remark.
    records = enumerate(csv.reader(train + test), start=1)
    table = build_table(_ADULT_HEADER.split(","), records, "Adult")
    return table, np.arange(len(table)) < len(train)


def read_german() -> Table:
    return build_table(_GERMAN_HEADER.split(","), enumerate(_german_rows(), start=1), "German Credit")


def read_bank() -> Table:
    header, *rows = csv.reader(_lines("bank.csv.gz"))
    return build_table(header, enumerate(rows, start=2), "Bank Marketing")


def read_credit() -> Table:
    header, *rows = csv.reader(_lines("credit.csv.gz"))
    sex = header.index("SEX")
    for row in rows:
        row[sex] = {"1": "male", "2": "female"}[row[sex]]
    return build_table(header, enumerate(rows, start=2), "Credit Default")


def _german_rows() -> Iterator[list[str]]:
    for line in _lines("german.data.gz"):
        *features, label = line.split()
        yield [*features, {"1": "good", "2": "bad"}[label]]


def _lines(name: str) -> list[str]:
    content = (files(__package__) / "data" / name).read_bytes()
    return gzip.decompress(content).decode().strip().splitlines()
