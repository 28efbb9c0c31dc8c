"""Turning columns into features, with statistics from the training rows only."""

import re
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from ..._errors import InputError
from ..reading.cells import fold_name, listing, quote
from ..reading.dates import holds_dates
from ..reading.limits import check_limit
from ..reading.table import FEW_VALUES, Column, Mask, Table
from ..reading.units import Units, find_mixture, without_units
from .extent import Extent
from .numeric import DATE, Numeric, fit_dates, fit_numbers, identifies_rows
from .one_hot import OneHot, fit_one_hot
from .remarks import Remarks

STRAY_ADVICE = ", or list the column in data.categorical or data.drop"
_MOST_UNITS = 8  # With more, the words after the numbers are text, as in "12 Main Street".


@dataclass(frozen=True)
class Preprocessing:
    encoders: tuple[Numeric | OneHot, ...]
    dropped: dict[str, str]  # The columns that give no feature, each with the reason.

    @property
    def feature_names(self) -> list[str]:
        return [name for encoder in self.encoders for name in encoder.feature_names]

    def transform(
        self, table: Table, advice: str = "", remarks: Remarks | None = None
    ) -> tuple[torch.Tensor, list[str]]:
        """The float32 features, and notes on the cells that could not be used as they are.

        With `remarks`, the rows are new: they are read by the training rows' conventions, and checked.
        """
        width = len(self.feature_names)
        check_limit(table.source, "feature values", len(table) * width)
        features = np.zeros((len(table), width), np.float32)
        notes, offset = [], 0
        for encoder in self.encoders:
            column = table.column(encoder.column, "the classifier uses it")
            if isinstance(encoder, Numeric):
                numbers = (
                    encoder.read_new(table, column, remarks)
                    if remarks
                    else encoder.read(table, column, advice)
                )
                features[:, offset] = encoder.standardise(numbers)
                if missing := np.isnan(numbers).sum():
                    notes.append(f"Empty cells of {quote(column.name)} ({missing:,}) take the training mean.")
            else:
                positions = encoder.positions(column)
                seen = positions >= 0
                features[seen, offset + positions[seen]] = 1
                if remarks:
                    encoder.check_new(table, column, positions, remarks)
                if not seen.all():
                    unseen = [name or "(missing)" for name in column.take(~seen).categories().names]
                    notes.append(
                        f"Values of {quote(column.name)} that were rare or unseen in training have no "
                        f"feature: {listing(unseen, 3)}, in {(~seen).sum():,} of {len(table):,} rows."
                    )
            offset += len(encoder.feature_names)
        return torch.from_numpy(features), notes

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Preprocessing":
        encoders = (
            OneHot(**{**entry, "categories": tuple(entry["categories"])})
            if "categories" in entry
            else Numeric(**{**entry, "extent": Extent(**entry["extent"]) if entry.get("extent") else None})
            for entry in plain["encoders"]
        )
        return cls(tuple(encoders), dict(plain["dropped"]))


def fit_preprocessing(
    table: Table,
    columns: Sequence[Column],
    is_train: Mask,
    categorical: Collection[Column] = (),
    numeric: Collection[Column] = (),
    detect: bool = True,
) -> Preprocessing:
    """With `detect`, dates, numbers with units, and codes with leading zeros are recognised."""
    encoders, dropped = [], {}
    # Sorted, so that the order of the file's columns has no effect on the model.
    for column in sorted(columns, key=lambda column: fold_name(column.name)):
        fitted: Numeric | OneHot | str | None = None
        if column in numeric:
            fitted = _fit_quantities(table, column, *without_units(column), is_train)
        elif column not in categorical and detect:
            fitted = _fit_detected(table, column, is_train)
        elif column not in categorical and _holds_numbers(column, is_train):
            fitted = fit_numbers(table, column, without_units(column)[1], is_train, STRAY_ADVICE)
        is_plain = isinstance(fitted, Numeric) and fitted.unit != DATE and column not in numeric
        if is_plain and identifies_rows(table, without_units(column)[0], is_train):
            fitted = "it looks like an identifier"
        fitted = fitted or fit_one_hot(column.take(is_train), merge_truths=detect)
        if isinstance(fitted, str):
            dropped[column.name] = fitted
        else:
            encoders.append(fitted)
    if not encoders:
        reasons = "".join(f" {quote(name)}: {reason}." for name, reason in list(dropped.items())[:5])
        raise InputError(f"{table.source} has no column left to predict from.{reasons}")
    return Preprocessing(tuple(encoders), dropped)


def holds_codes(column: Column) -> bool:
    """Whether the column's numbers are strings of digits, some with a leading zero."""
    if not any(re.fullmatch(r"'?0\d+", text) for text in column.texts):
        return False
    numbers = np.unique(column.codes[column.is_number]).tolist()
    return all(column.texts[i].removeprefix("'").isdigit() for i in numbers)


def _fit_detected(table: Table, column: Column, is_train: Mask) -> Numeric | str | None:
    """None for a column of categories."""
    if holds_dates(column):
        return fit_dates(table, column, is_train, STRAY_ADVICE)
    if holds_codes(column):
        return None
    bare, units = without_units(column)
    if _holds_numbers(column, is_train):
        return _fit_quantities(table, column, bare, units, is_train)
    if len(set(units)) > _MOST_UNITS or not _holds_numbers(bare, is_train):
        return None
    try:
        return _fit_quantities(table, column, bare, units, is_train)
    except InputError:
        if len(column.texts) > FEW_VALUES:
            raise
        return None  # A few values such as "6 months", "1 year" and "longer" serve well as categories.


def _fit_quantities(
    table: Table, column: Column, bare: Column, units: Units, is_train: Mask
) -> Numeric | str:
    if mixture := find_mixture(table, column, table.numbers(bare, STRAY_ADVICE), units):
        raise InputError(f"{mixture} Write them all alike{STRAY_ADVICE}.")
    return fit_numbers(table, bare, units, is_train, STRAY_ADVICE)


def _holds_numbers(column: Column, is_train: Mask) -> bool:
    """Whether any words among the numbers are slips, and not values such as "3+" or the code "A/5"."""
    numbers = column.codes[is_train & column.is_number]
    words = column.codes[is_train & ~column.is_number & ~column.blank]
    if len(words) >= len(numbers):
        return False
    share = len(words) / (len(words) + len(numbers))
    if len(words) <= 2 or share < 0.02:
        return True
    return len(np.unique(numbers)) > FEW_VALUES and (share < 0.1 or len(np.unique(words)) <= 3)
