"""Splitting delimited text or a workbook into records, and finding the header among them."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import chain, islice
from typing import Any

from ..._errors import InputError
from .cells import clean, fold, fold_name, listing, quote
from .limits import check_limit

Record = tuple[int, list[str]]  # The line on which it starts, and its cells.

HEAD_RECORDS = 100
_DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}


def head(records: Iterator[Record]) -> list[Record]:
    """Take the first records that are not empty."""
    return list(islice((record for record in records if any(map(clean, record[1]))), HEAD_RECORDS))


def find_header(records: Sequence[Record], expect: Sequence[str]) -> int:
    """The first record with the most expected names; failing that, the first too full to be a title."""
    filled = [sum(bool(clean(cell)) for cell in cells) for _, cells in records]
    usual = sorted(filled)[len(filled) * 3 // 4]
    enough = min(usual, max(2, usual * 3 // 4))
    return max(range(len(records)), key=lambda i: (_matches([records[i]], expect), filled[i] >= enough))


def _matches(records: Sequence[Record], expect: Sequence[str]) -> int:
    names = set(map(fold_name, expect))
    if not names:
        return 0
    return max((len(names.intersection(map(fold_name, cells))) for _, cells in records), default=0)


def text_records(
    text: str, source: str, delimiter: str | None, expect: Sequence[str]
) -> tuple[Iterator[Record], str]:
    """The records, and the delimiter that separates their cells."""
    check_limit(source, "lines", max(text.count("\n"), text.count("\r")))
    if fenced := re.fullmatch(r"\s*```\w*(\s.*)```\s*", text, re.DOTALL):  # Copied from Markdown.
        text = fenced[1]
    if declared := re.match(r'"?sep=([^\r\n])"?(?=[\r\n])', text, re.IGNORECASE):  # Excel's hint.
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is None:
        sample = text[: 1 << 20]
        delimiter = max(",;\t|", key=lambda candidate: _fit(sample, candidate, expect))
        # Spaces also stand inside cells, so they must reveal more names, or be all that there is.
        (matches, records, _), spaced = _fit(sample, delimiter, expect), _fit(sample, " ", expect)
        if spaced[0] > matches or (not expect and not records and spaced[1]):
            delimiter = " "
    delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"data.delimiter={quote(delimiter)} must be one character, or comma, semicolon, tab or space."
        )
    check_limit(source, "cells", text.count(delimiter))
    return _split(text, source, delimiter), delimiter


def _fit(sample: str, delimiter: str, expect: Sequence[str]) -> tuple[int, int, int]:
    """The right delimiter reveals the expected names and gives most records one width."""
    records: list[Record] = []
    with suppress(InputError):  # The sample may end inside quotes.
        records.extend(islice((r for r in _split(sample, "", delimiter) if any(r[1])), HEAD_RECORDS))
    widths = Counter(len(cells) for _, cells in records if len(cells) > 1)
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    return _matches(records, expect), count, width


def _split(text: str, source: str, delimiter: str) -> Iterator[Record]:
    # StringIO would take four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="")
    # The added line comes back as an empty record unless an open quote swallows it.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    start, end = 0, 0
    cells: list[str] = []
    try:
        for cells in reader:
            start, end = end + 1, reader.line_num
            yield start, cells
    except csv.Error as error:
        raise InputError(
            f"{source}, line {end + 1}: a cell is longer than {csv.field_size_limit():,} characters. "
            "Look for a quote that is never closed."
        ) from error
    if cells:
        raise InputError(f"{source}, line {start}: a quote is never closed. Close it or remove it.")


def workbook_records(
    content: bytes, source: str, sheet: str | None, decimal: str, expect: Sequence[str], pads_codes: bool
) -> Iterator[Record]:
    import openpyxl  # Slow to import, and most tables are text.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_limit(f"{source}, once unpacked,", "bytes", sum(e.file_size for e in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles, which do not change a value.
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        chosen = _choose_sheet(workbook.worksheets, source, sheet, expect)
        yield from _sheet_records(chosen, source, decimal, pads_codes)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(f"{source} is not a readable xlsx workbook. Save it as xlsx or CSV.") from error


def _choose_sheet(sheets: list[Any], source: str, wanted: str | None, expect: Sequence[str]) -> Any:
    if wanted is not None:
        for sheet in sheets:
            if fold(sheet.title) == fold(wanted):
                return sheet
        titles = listing(sheet.title for sheet in sheets)
        raise InputError(f"{source} has no sheet {quote(wanted)}. Set data.sheet to one of {titles}.")
    heads = [head(_sheet_records(sheet, source, ".")) for sheet in sheets]
    fits = [
        (len(records) > 1, sheet.sheet_state == "visible", _matches(records, expect))
        for sheet, records in zip(sheets, heads, strict=True)
    ]
    best = [sheet for sheet, fit in zip(sheets, fits, strict=True) if fit == max(fits)]
    if len(best) > 1 and max(fits)[0]:
        titles = listing(sheet.title for sheet in best)
        raise InputError(f"{source} has tables on several sheets. Set data.sheet to one of {titles}.")
    return best[0]


def _sheet_records(sheet: Any, source: str, decimal: str, pads_codes: bool = False) -> Iterator[Record]:
    sheet.reset_dimensions()  # Writers often declare the wrong size.
    cells = 0
    for line, row in enumerate(sheet.iter_rows(), start=1):
        cells += len(row)
        check_limit(source, "lines", line)
        check_limit(source, "cells", cells)
        yield line, [(pads_codes and _code(cell)) or cell_text(cell.value, decimal) for cell in row]


def _code(cell: Any) -> str:
    """A whole number as Excel shows it under a format such as 00000 or 000-00-0000; else nothing."""
    if type(cell.value) is not int or cell.value < 0:
        return ""
    pattern = re.sub(r'[\\"]|;@$', "", cell.number_format or "")
    if not re.fullmatch(r"00+([- ]0+)*", pattern) or len(str(cell.value)) > pattern.count("0"):
        return ""
    return pattern.replace("0", "{}").format(*str(cell.value).zfill(pattern.count("0")))


def number_text(digits: str, decimal: str) -> str:
    """A fourth decimal keeps 1.234 from being taken for a thousand."""
    return "" if digits == "nan" else re.sub(r"\.\d{3}$", r"\g<0>0", digits).replace(".", decimal)


def cell_text(value: object, decimal: str) -> str:
    """A typed value, as a text table would hold it."""
    if isinstance(value, float):
        return number_text(str(value), decimal)
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
