"""Turning columns into features, with statistics from the training rows only."""

import re
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from ..errors import InputError
from .cells import fold_name, listing, quote
from .limits import check_limit
from .table import Column, Floats, Mask, Table

MAX_CATEGORIES = 100
_FEW_VALUES = 20  # Up to this many distinct values, a column is never taken for an identifier.
_IDENTIFIER_NAME = re.compile(r"(^|\W|_)(id|uuid|index)$|^id_")
_FARTHEST = 1e6  # In standard deviations; keeps a wild value finite in float32.


@dataclass(frozen=True)
class Numeric:
    """One standardised feature. A missing value becomes the mean."""

    column: str
    mean: float
    scale: float

    @property
    def feature_names(self) -> list[str]:
        return [self.column]


@dataclass(frozen=True)
class OneHot:
    """A feature for each folded category, "" being the missing value. Any other category is all zeros."""

    column: str
    categories: tuple[str, ...]

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.column}={category or '(missing)'}" for category in self.categories]


@dataclass(frozen=True)
class Preprocessing:
    encoders: tuple[Numeric | OneHot, ...]
    dropped: dict[str, str]  # The columns that give no feature, each with the reason.

    @property
    def feature_names(self) -> list[str]:
        return [name for encoder in self.encoders for name in encoder.feature_names]

    def transform(self, table: Table, advice: str = "") -> tuple[torch.Tensor, list[str]]:
        """The float32 features, and notes on the cells that could not be used as they are."""
        width = len(self.feature_names)
        check_limit(table.source, "feature values", len(table) * width)
        features = np.zeros((len(table), width), np.float32)
        notes, offset = [], 0
        for encoder in self.encoders:
            column = table.column(encoder.column, "the classifier uses it")
            if isinstance(encoder, Numeric):
                numbers = table.numbers(column, advice)
                with np.errstate(over="ignore"):
                    standard = (numbers - encoder.mean) / encoder.scale
                features[:, offset] = np.nan_to_num(standard.clip(-_FARTHEST, _FARTHEST))
                if missing := np.isnan(numbers).sum():
                    notes.append(f"Empty cells of {quote(column.name)} ({missing:,}) take the training mean.")
            else:
                codes, keys, names = column.categories()
                known = {category: i for i, category in enumerate(encoder.categories)}
                position = np.array([known.get(key, -1) for key in keys])[codes]
                seen = position >= 0
                features[seen, offset + position[seen]] = 1
                if unseen := [names[i] or "(missing)" for i, key in enumerate(keys) if key not in known]:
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
            OneHot(str(entry["column"]), tuple(entry["categories"]))
            if "categories" in entry
            else Numeric(str(entry["column"]), float(entry["mean"]), float(entry["scale"]))
            for entry in plain["encoders"]
        )
        return cls(tuple(encoders), dict(plain["dropped"]))


STRAY_ADVICE = ", or list the column in data.categorical or data.drop"


def fit_preprocessing(
    table: Table, columns: Sequence[Column], is_train: Mask, categorical: Collection[Column] = ()
) -> Preprocessing:
    encoders, dropped = [], {}
    # Sorted, so that the order of the file's columns has no effect on the model.
    for column in sorted(columns, key=lambda column: fold_name(column.name)):
        fitted: Numeric | OneHot | str
        if column not in categorical and _holds_numbers(column, is_train):
            fitted = _fit_numeric(column.name, table.numbers(column, STRAY_ADVICE)[is_train], len(table))
        else:
            fitted = _fit_one_hot(column.take(is_train))
        if isinstance(fitted, str):
            dropped[column.name] = fitted
        else:
            encoders.append(fitted)
    if not encoders:
        reasons = "".join(f" {quote(name)}: {reason}." for name, reason in list(dropped.items())[:5])
        raise InputError(f"{table.source} has no column left to predict from.{reasons}")
    return Preprocessing(tuple(encoders), dropped)


def _holds_numbers(column: Column, is_train: Mask) -> bool:
    """Whether any words among the numbers are slips, and not values such as "3+" or the code "A/5"."""
    numbers = column.codes[is_train & column.is_number]
    words = column.codes[is_train & ~column.is_number & ~column.blank]
    if len(words) >= len(numbers):
        return False
    share = len(words) / (len(words) + len(numbers))
    if len(words) <= 2 or share < 0.02:
        return True
    return len(np.unique(numbers)) > _FEW_VALUES and (share < 0.1 or len(np.unique(words)) <= 3)


def _fit_numeric(name: str, numbers: Floats, table_rows: int) -> Numeric | str:
    """The encoder, or the reason to drop the column."""
    numbers = numbers[~np.isnan(numbers)]
    distinct = len(np.unique(numbers))
    if distinct == 1:
        return "it has one value"
    if distinct > _FEW_VALUES and (numbers % 1 == 0).all():
        counts_rows = distinct == len(numbers) > table_rows / 4 and np.ptp(numbers) < 1.1 * table_rows
        if counts_rows or (distinct > len(numbers) / 2 and _IDENTIFIER_NAME.search(fold_name(name))):
            return "it looks like an identifier"
    unit = np.abs(numbers).max()  # Squares of the raw values could overflow.
    return Numeric(name, float((numbers / unit).mean() * unit), float((numbers / unit).std() * unit))


def _fit_one_hot(column: Column) -> OneHot | str:
    """The encoder, or the reason to drop the column."""
    codes, keys, _ = column.categories()
    if len(keys) == 1:
        return "it has one value" if keys[0] else "it is empty"
    counts = np.bincount(codes)
    present = counts[[bool(key) for key in keys]]
    if len(present) > max(_FEW_VALUES, present.sum() / 2):
        return "most of its values are distinct, as in an identifier or free text"
    commonest = np.sort(np.argsort(-counts, kind="stable")[:MAX_CATEGORIES])
    return OneHot(column.name, tuple(keys[i] for i in commonest))
