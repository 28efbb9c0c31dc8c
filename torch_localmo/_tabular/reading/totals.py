"""Rows that sum up the others, as people add them in a spreadsheet."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .cells import fold
from .table import Column, Floats, Integers, Table
from .units import without_units

_WORDS = (
    r"(?:grand |sub[- ]?)?totals?|sum|average|avg|mean|median|count|overall|totale|totaal|totaux|somme|suma?"
    r"|(?:zwischen|gesamt)?summe|gesamt(?:ergebnis)?|insgesamt|razem|итого|всего|合計|合计|总计|총계|합계"
)
_TITLE = re.compile(rf"(?:{_WORDS})(?:\W.{{0,40}})?|.{{1,40}} (?:sub)?total", re.IGNORECASE)
_MOST_TITLES = 500  # A column with more is free text.
_FOOT = 4  # Rows at the foot that may be summaries: a total, a mean, a count and a median.
_CONVINCING = 5  # A number that is the sum of this many others is no coincidence.


def without_totals(table: Table, values: Collection[str] = ()) -> Table:
    """The table without its totals and subtotals. `values` are folded texts that are known to be data."""
    if len(table) < 2:
        return table
    is_total = np.zeros(len(table), bool)
    titled = _titled_rows(table, values)
    if titled:
        is_total[_confirmed(table, titled)] = True
    if not is_total.any():
        is_total[-1] = _ends_with_sums(table)
    if not is_total.any() or is_total.all():
        return table
    note = f"Rows of totals were skipped: {is_total.sum():,}, the first on line {table.lines[is_total][0]}."
    return replace(table.take(~is_total), notes=(*table.notes, note))


def _titled_rows(table: Table, values: Collection[str]) -> list[tuple[Column, Integers]]:
    """For each text such as "Total", its column and its rows."""
    titled = []
    for column in table.columns:
        codes = [i for i, text in enumerate(column.texts) if _TITLE.fullmatch(text)]
        if len(codes) <= _MOST_TITLES:
            codes = [i for i in codes if fold(column.texts[i]) not in values]
            titled += [(column, np.flatnonzero(column.codes == i)) for i in codes]
    return titled


def _confirmed(table: Table, titled: list[tuple[Column, Integers]]) -> list[int]:
    """A title is not enough: "total" is also a kind of cover, and the name of a company."""
    amounts, worded = _amounts(table)
    is_titled = np.isin(np.arange(len(table)), np.concatenate([rows for _, rows in titled]))
    plain = np.where(is_titled[:, None], 0, amounts)

    def adds_up(row: int) -> bool:
        earlier = np.flatnonzero(is_titled[:row])
        block = plain[earlier[-1] + 1 if len(earlier) else 0 : row]
        return any(_is_sum(amounts[row], rows, 2).any() for rows in (block, plain))

    def is_bare_summary(title: Column, row: int) -> bool:
        is_at_an_end = row == 0 or (row >= len(table) - _FOOT and is_titled[row:].all())
        has_other_words = any(not (c.blank[row] or c.is_number[row]) for c in worded if c is not title)
        stands_out = title not in worded or any(column.blank[row] for column in table.columns)
        return bool(is_at_an_end and stands_out and not has_other_words)

    return [
        row
        for title, rows in titled
        if all(map(adds_up, rows.tolist())) or (len(rows) == 1 and is_bare_summary(title, int(rows[0])))
        for row in rows.tolist()
    ]


def _ends_with_sums(table: Table) -> bool:
    """Whether the last row sums the others, with no title or with one in another language."""
    if all((column.codes == column.codes[-1]).sum() > 1 or column.blank[-1] for column in table.columns):
        return False  # A total is larger than any value above it. This spares parsing most tables.
    amounts, worded = _amounts(table)
    has_no_words = bool(worded) and all(column.blank[-1] for column in worded)
    sums = _is_sum(amounts[-1], amounts[:-1], 2 if has_no_words else _CONVINCING).sum()
    return bool(sums > 1 or (sums and any(column.blank[-1] for column in table.columns)))


def _amounts(table: Table) -> tuple[Floats, list[Column]]:
    """The columns of numbers side by side, with 0 for any other cell; and the columns of words."""
    amounts, worded = [np.zeros(len(table))], []
    for column in table.columns:
        bare = without_units(column)[0]
        if bare.is_number.sum() >= (~bare.blank).sum() / 2:
            mark = table.decimal or bare.decimal or table.shown_decimal or table.usual_decimal or ","
            amounts.append(np.nan_to_num(bare.readings[mark]))
        else:
            worded.append(column)
    return np.column_stack(amounts), worded


def _is_sum(row: Floats, rows: Floats, least: int) -> Integers:
    """For each column, 1 if `row` holds the sum of `least` or more values of `rows`."""
    with np.errstate(over="ignore", invalid="ignore"):
        matches = np.isclose(row, rows.sum(axis=0), rtol=1e-4, atol=0)  # The cells may be shown rounded.
    exceeds = np.abs(row) > np.abs(rows).max(axis=0, initial=0)
    return np.asarray(matches & exceeds & ((rows != 0).sum(axis=0) >= least), np.int64)
