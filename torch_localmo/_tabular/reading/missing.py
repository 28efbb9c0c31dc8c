"""Which texts stand for a missing value."""

import re
from dataclasses import dataclass, replace

import numpy as np
from babel import Locale

from .cells import MISSING, fold, fold_name, parse_number
from .table import Column, NumberTexts, Table

# Beside these, NA is North America.
_REGION = re.compile("AF|AFR|AMER|ANZ|AP|APAC|APJ|AS|ASIA|EMEA|EU|EUR|LA|LATAM|ME|MEA|MENA|OC|ROW|SA")


@dataclass(frozen=True)
class Missing:
    """An empty cell is always missing, and so is a usual marker in a column of numbers."""

    markers: tuple[str, ...] | None = None  # None for the usual ones.
    real_na: tuple[str, ...] = ()  # The columns in which NA is a value.

    @classmethod
    def detect(cls, table: Table) -> "Missing":
        return cls(real_na=tuple(column.name for column in table.columns if _has_real_na(column)))

    def apply(self, table: Table) -> Table:
        """From a table as it was read, with the usual markers."""
        real_na = set(map(fold_name, self.real_na))
        columns = (self._apply(column, fold_name(column.name) in real_na) for column in table.columns)
        return replace(table, columns=tuple(columns))

    def _apply(self, column: Column, is_na_real: bool) -> Column:
        if isinstance(column.texts, NumberTexts):
            values = column.texts.values
            marked = np.isin(values, [parse_number(marker, ".") for marker in self.markers or ()])
            return (
                replace(column, texts=NumberTexts(np.where(marked, np.nan, values)))
                if marked.any()
                else column
            )
        if self.markers is not None:
            markers = set(map(fold, self.markers))
            return replace(column, texts=["" if fold(text) in markers else text for text in column.written])
        if is_na_real:
            others = MISSING - {"na"}
            return replace(column, texts=["" if text.lower() in others else text for text in column.written])
        return column


def _has_real_na(column: Column) -> bool:
    """Whether NA stands among codes of regions, or among codes of countries, where it is Namibia."""
    if column.is_typed or "NA" not in column.written:
        return False
    others = {text.upper() for text in column.texts if text}
    if sum(bool(_REGION.fullmatch(code)) for code in others) > len(others) / 2:
        return True
    # Two codes prove little: CA and PA are also states.
    return len(others) > 2 and all(code.isalpha() and code in Locale("en").territories for code in others)
