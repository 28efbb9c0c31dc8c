"""A small table of loans, and ways to save it, for the tests of experiments.tables."""

import csv
import io

import numpy as np

from torch_localmo.experiments.tables import load_dataset


def loans(rows=80):
    """The header and rows, as text."""
    random = np.random.default_rng(0)
    columns = {
        "income": [str(value) for value in random.integers(500, 90_000, rows)],
        "balance": [f"{value:.2f}" for value in random.normal(0, 3000, rows)],
        "rate": [f"{value:.3f}" for value in random.uniform(1, 9, rows)],
        "city": random.choice(["Köln", "São Paulo", "Paris, TX", ""], rows).tolist(),
        "sex": random.choice(["Female", "Male"], rows).tolist(),
        "approved": random.choice(["yes", "no"], rows).tolist(),
    }
    columns["balance"][3] = ""
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def as_text(rows, delimiter=",", newline="\n"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=newline).writerows(rows)
    return text.getvalue()


def save(folder, content):
    """Write bytes, text or rows to a file."""
    content = as_text(content) if isinstance(content, list) else content
    path = folder / "loans.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def load(folder, content, **settings):
    settings = {"label": "approved", "sensitive": "sex", **settings}
    return load_dataset("csv", path=save(folder, content), **settings)


def with_column(rows, name, value):
    """Replace or add a column; `value` gets the row's number and its old cell."""
    at = rows[0].index(name) if name in rows[0] else len(rows[0])
    cells = [name, *(value(i, row[at] if at < len(row) else "") for i, row in enumerate(rows[1:]))]
    return [[*row[:at], cell, *row[at + 1 :]] for row, cell in zip(rows, cells, strict=True)]


def with_cell(rows, name, row, value):
    return with_column(rows, name, lambda i, old: value if i == row else old)
