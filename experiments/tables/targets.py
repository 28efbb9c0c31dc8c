"""The label and the sensitive groups of each row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .cells import fold, listing, quote
from .table import Categories, Column, Integers, Table

MAX_GROUPS = 100
MAX_NUMERIC_GROUPS = 20
# The positive label comes first.
_OBVIOUS = [("1", "0"), ("1", "-1"), ("yes", "no"), ("y", "n"), ("true", "false"), ("t", "f")]


@dataclass(frozen=True)
class Label:
    column: str
    negative: str
    positive: str

    def encode(self, column: Column) -> Integers:
        """1 or 0 for each row; -1 where the cell is neither label."""
        known = {fold(self.negative): 0, fold(self.positive): 1}
        return np.array([known.get(fold(text), -1) for text in column.texts], np.int64)[column.codes]


@dataclass(frozen=True)
class Attribute:
    """A sensitive column. With a threshold, its groups are the numbers under it and the rest."""

    column: str
    threshold: float | None = None


def find_label(table: Table, column: Column, positive: object) -> Label:
    codes, keys, names = column.categories()
    counts = np.bincount(codes)
    present = sorted((i for i, key in enumerate(keys) if key), key=lambda i: -counts[i])
    values = {keys[i]: names[i] for i in present}
    if len(values) != 2:
        found = f": {listing(values.values())}" if values else ""
        rarest = ""
        if len(values) > 2:
            rarest = f" The rarest is first on line {table.lines[(codes == present[-1]).argmax()]}."
        raise InputError(
            f"The label column {quote(column.name)} needs two values but has {len(values):,}{found}.{rarest} "
            "Correct the cells, or set data.label to another column."
        )
    obvious = next((pair for pair in _OBVIOUS if set(pair) == set(values)), None)
    key = None if positive is None else fold(positive)
    if obvious and key not in values:  # YAML reads a bare yes or no as a bool.
        key = {None: obvious[0], "true": obvious[0], "false": obvious[1]}.get(key)
    if key not in values:
        cause = "is not obvious" if positive is None else f"cannot be {quote(positive)}"
        raise InputError(
            f"The positive label of {quote(column.name)} {cause}. "
            f"Set data.positive to one of {listing(values.values())}."
        )
    positive_name = values.pop(key)
    return Label(column.name, values.popitem()[1], positive_name)


def find_groups(table: Table, attributes: Sequence[Attribute]) -> tuple[Integers, tuple[str, ...]]:
    """Each row's group, or -1 if an attribute is missing, and the groups' names in alphabetical order."""
    parts = [_attribute_values(table, attribute) for attribute in attributes]
    groups = np.zeros(len(table), np.int64)
    known = np.ones(len(table), bool)
    for codes, keys, _ in parts:
        known &= np.array([bool(key) for key in keys])[codes]
        rank = np.argsort(sorted(range(len(keys)), key=keys.__getitem__))
        groups = np.unique(groups * len(keys) + rank[codes], return_inverse=True)[1]
    _, first, inverse = np.unique(groups[known], return_index=True, return_inverse=True)
    groups[known], groups[~known] = inverse, -1
    examples = np.flatnonzero(known)[first]
    return groups, tuple(" & ".join(part.names[part.codes[row]] for part in parts) for row in examples)


def check_attribute(table: Table, attribute: Attribute) -> None:
    """Refuse a column that does not divide the rows into a few groups."""
    column = table.column(attribute.column, "data.sensitive")
    names = [name for name in _attribute_values(table, attribute).names if name]
    subject = f"The sensitive column {quote(column.name)}"
    if len(names) < 2:
        found = f"a single group, {quote(names[0])}" if names else "no values"
        raise InputError(f"{subject} has {found}. Set data.sensitive to a column with two groups or more.")
    if len(names) > (MAX_NUMERIC_GROUPS if (column.is_number | column.blank).all() else MAX_GROUPS):
        raise InputError(
            f"{subject} has {len(names):,} values, too many to be groups. "
            "Add a column that sorts them into a few bands, and set data.sensitive to it."
        )


def _attribute_values(table: Table, attribute: Attribute) -> Categories:
    column = table.column(attribute.column, "data.sensitive")
    if attribute.threshold is None:
        return column.categories()
    numbers = table.numbers(column)
    codes = np.where(np.isnan(numbers), 2, numbers >= attribute.threshold)
    names = [f"under {attribute.threshold:g}", f"{attribute.threshold:g} or over", ""]
    return Categories(codes, names, names)
