"""A column of categories as one feature for each."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..reading.cells import find_value, listing, quote
from ..reading.table import FEW_VALUES, Column, Integers, Mask, Table
from .remarks import Remarks

MAX_CATEGORIES = 100
_OPEN_ENDED = 0.1  # With this share of rare values in training, new ones are no surprise.
_SEVERAL_ROWS = 3  # Fewer rows may simply come from a new city.


@dataclass(frozen=True)
class OneHot:
    """A feature for each folded category, "" being the missing value. Any other category is all zeros."""

    column: str
    categories: tuple[str, ...]
    # Shares of the training rows. A classifier of format 1 has neither.
    rare_share: float = 0.0  # Their value occurs once, or has no feature.
    empty_share: float = 0.0
    # What the whole table showed, with its test rows. It decides what is refused, and changes no feature.
    seen_others: bool | None = field(default=None, compare=False)  # Values that have no feature
    seen_empty: bool = field(default=False, compare=False)

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.column}={category or '(missing)'}" for category in self.categories]

    def positions(self, column: Column) -> Integers:
        """Each row's place among the categories, or -1."""
        codes, keys, _ = column.categories()
        known = {category: i for i, category in enumerate(self.categories)}
        return np.array([known.get(find_value(key, known), -1) for key in keys], np.int64)[codes]

    def having_seen(self, column: Column) -> "OneHot":
        empty = _is_empty(column)
        others = (self.positions(column) < 0) & ~empty
        return replace(self, seen_others=bool(others.any()), seen_empty=bool(empty.any()))

    def check_new(self, table: Table, column: Column, positions: Integers, remarks: Remarks) -> None:
        empty = _is_empty(column)
        remarks.check_filled(table, column, empty, self.empty_share, self.seen_empty or self.empty_share > 0)
        unseen, known = (positions < 0) & ~empty, list(filter(None, self.categories))
        is_telling = unseen.sum() >= _SEVERAL_ROWS or len(known) == 2
        if unseen.sum() > (~empty).sum() / 2 and is_telling and self.rare_share < _OPEN_ENDED:
            remarks.add(
                f"{table.source}, column {quote(column.name)}: {unseen.sum():,} of {len(table):,} rows hold "
                f"values that training never saw, such as {listing(column.take(unseen).texts, 3)}. "
                f"Write them as it did ({listing(known, 3)})",
                len(self.categories) == MAX_CATEGORIES if self.seen_others is None else self.seen_others,
            )


def _is_empty(column: Column) -> Mask:
    return np.asarray(np.array([not text for text in column.texts])[column.codes])


def fit_one_hot(column: Column, merge_truths: bool) -> OneHot | str:
    """The encoder for a column of training rows, or the reason to drop it."""
    codes, keys, _ = (column.with_one_spelling_of_truth() if merge_truths else column).categories()
    if len(keys) == 1:
        return "it has one value" if keys[0] else "it is empty"
    counts = np.bincount(codes)
    present = counts[[bool(key) for key in keys]]
    if len(present) > max(FEW_VALUES, present.sum() / 2):
        return "most of its values are distinct, as in an identifier or free text"
    commonest = np.sort(np.argsort(-counts, kind="stable")[:MAX_CATEGORIES])
    kept = counts[commonest]
    return OneHot(
        column.name,
        tuple(keys[i] for i in commonest),
        rare_share=float(1 - kept[kept > 1].sum() / len(codes)),
        empty_share=float(1 - present.sum() / len(codes)),
    )
