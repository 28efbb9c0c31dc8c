"""A table of cleaned text, whose columns can be read as categories or as numbers."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .cells import MISSING_NUMBER, fold, fold_name, listing, parse_number, quote

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]


class Categories(NamedTuple):
    """Values in order of first appearance, which no change of spelling can alter."""

    codes: Integers  # For each row, an index into keys and names.
    keys: list[str]  # Folded; "" is the missing value.
    names: list[str]  # The commonest spelling of each key.


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds `texts[codes[i]]`, so each distinct text is parsed once. A missing cell is ""."""

    name: str
    codes: Integers
    texts: list[str]

    def take(self, rows: Mask) -> "Column":
        used, first, codes = np.unique(self.codes[rows], return_index=True, return_inverse=True)
        order = first.argsort()
        return Column(self.name, order.argsort()[codes], [self.texts[i] for i in used[order].tolist()])

    def text(self, row: int) -> str:
        return self.texts[int(self.codes[row])]

    def categories(self) -> Categories:
        counts = np.bincount(self.codes, minlength=len(self.texts)).tolist()
        keys = [fold(text) for text in self.texts]
        spellings: dict[str, Counter[str]] = {}
        for key, text, count in zip(keys, self.texts, counts, strict=True):
            spellings.setdefault(key, Counter())[text] += count
        index = {key: i for i, key in enumerate(spellings)}
        codes = np.array([index[key] for key in keys], dtype=np.int64)[self.codes]
        return Categories(codes, list(spellings), [max(c, key=c.__getitem__) for c in spellings.values()])

    @cached_property
    def blank(self) -> Mask:
        """The rows that count as missing if this is a column of numbers."""
        return np.array([not text or text.lower() in MISSING_NUMBER for text in self.texts], bool)[self.codes]

    @cached_property
    def readings(self) -> dict[str, Floats]:
        """The numbers under each decimal mark; NaN where a cell is not one."""
        point = [parse_number(text, ".") for text in self.texts]
        comma = [
            parse_number(text, ",") if "," in text or "." in text else number
            for text, number in zip(self.texts, point, strict=True)
        ]
        return {".": np.array(point)[self.codes], ",": np.array(comma)[self.codes]}

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark under which more cells are numbers, if there is one."""
        point, comma = (np.isfinite(self.readings[mark]).sum() for mark in ".,")
        return None if point == comma else "." if point > comma else ","

    @property
    def is_number(self) -> Mask:
        return np.isfinite(self.readings["."]) | np.isfinite(self.readings[","])


@dataclass(frozen=True, eq=False)
class Table:
    source: str  # The file's name, for messages.
    columns: tuple[Column, ...]
    lines: Integers  # The line of the file on which each row starts.
    decimal: str | None = None  # The decimal mark, if the user gave it.
    usual_decimal: str | None = "."  # The mark that this kind of file has, if nothing in it says otherwise.
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: object) -> Column | None:
        return self._by_name.get(fold_name(name))

    def column(self, name: object, purpose: str) -> Column:
        column = self.find(name)
        if column is None:
            real = listing((column.name for column in self.columns), most=60)
            raise InputError(
                f"{self.source} has no column {quote(name)} ({purpose}). Its columns are {real}."
            )
        return column

    def take(self, rows: Mask) -> "Table":
        if rows.all():
            return self
        return replace(self, columns=tuple(c.take(rows) for c in self.columns), lines=self.lines[rows])

    def locate(self, column: Column, row: int) -> str:
        """The start of a message about one cell."""
        return (
            f"{self.source}, line {self.lines[row]}, column {quote(column.name)}: {quote(column.text(row))}"
        )

    def numbers(self, column: Column, advice: str = "") -> Floats:
        """The column's numbers, NaN where missing. Any other text is an error."""
        mark = self.decimal or column.decimal or self._settle_decimal(column)
        numbers = column.readings[mark]
        stray = np.isnan(numbers) & ~column.blank
        if stray.any():
            row = int(stray.argmax())
            detail = f" with the decimal mark {mark!r} (data.decimal)" if column.is_number[row] else ""
            raise InputError(
                f"{self.locate(column, row)} is not a number{detail}. Correct or empty the cell{advice}."
            )
        return numbers

    def _settle_decimal(self, column: Column) -> str:
        """The mark for a column that does not show its own, such as one that holds 950 and 1,234."""
        point, comma = column.readings["."], column.readings[","]
        ambiguous = np.abs(point - comma) > 0
        if not ambiguous.any():
            return "."
        shown = {c.decimal for c in self.columns if c.decimal and (c.is_number | c.blank).all()}
        mark = shown.pop() if len(shown) == 1 else self.usual_decimal
        if mark is None:
            row = int(ambiguous.argmax())
            raise InputError(
                f"{self.locate(column, row)} could be {point[row]:g} or {comma[row]:g}. "
                "Set data.decimal=point or data.decimal=comma."
            )
        return mark

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        return {fold_name(column.name): column for column in self.columns}
