"""What the text of a cell means: its spelling aside, whether it is missing, and its number."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable

MISSING = frozenset({"", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n"})
# Among words these can be values in their own right, such as the label "-" or the religion "none".
MISSING_NUMBER = frozenset({"-", "--", "–", "—", ".", "none", "nat", "0000-00-00"})
TRUTH_WORDS = {"yes": True, "no": False, "true": True, "false": False}
# The short ones can be codes for something else, as f is for female.
TRUTHS = TRUTH_WORDS | {"y": True, "n": False, "t": True, "f": False, "1": True, "0": False}

_INVISIBLE = re.compile(
    "[\0\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff]|\x1b\\[[0-9;]*m"
)  # And terminal colours.
_TYPOGRAPHY = str.maketrans("‘’“”–−", "''\"\"--")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_WHOLE_NUMBER = re.compile(r"\+?(-?\d+)(?:[.,]00?)?")
_CURRENCY = re.compile(r"^([+-]?)[$€£¥₹] ?| ?[$€£¥₹]$")


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping}]\d{{2,3}})*[{grouping}]\d{{3}}"
    fraction = rf"[{decimal}]\d"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:{fraction}*)?|{fraction}+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ", '"), ",": _number_pattern(",", ". '")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def clean(text: str) -> str:
    """The text without stray spaces or invisible marks."""
    if not text.isascii() or not text.isprintable():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def fold(value: object) -> str:
    """One key for all spellings of a value: "Yes" and " YES.", or 1, "1" and "1.0"."""
    text = unicodedata.normalize("NFKC", clean(str(value))).translate(_TYPOGRAPHY).casefold()
    if text.endswith(".") and text[-2:-1].isalpha():
        text = text[:-1]
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text


def fold_name(name: object) -> str:
    """One key for all spellings of a column's name: "Loan amount" and "loan_amount"."""
    return re.sub(r"(?<=\w)[ _-]+(?=\w)", "_", fold(name))


def find_value(key: str, known: Collection[str]) -> str:
    """The known value that a folded text stands for, or else the text itself.

    >>> find_value("true", ["yes", "no"]), find_value("2134", ["02134"]), find_value("0", ["f", "m"])
    ('yes', '02134', '0')
    """
    if key in known:
        return key
    matches = []
    if key in TRUTHS:
        present = [value for value in known if value]
        is_flag = len(present) == 2 and {TRUTHS.get(value) for value in present} == {True, False}
        truths = TRUTHS if is_flag else TRUTH_WORDS
        matches = [value for value in known if key in truths and truths.get(value) == truths[key]]
    if not matches and key.isdigit():  # Spreadsheets drop the leading zeros of codes.
        matches = [value for value in known if value.isdigit() and value.lstrip("0") == key.lstrip("0")]
    return matches[0] if len(matches) == 1 else key


def parse_number(text: str, decimal: str) -> float:
    """The finite number that cleaned text shows with this decimal mark, or NaN."""
    scale = 1
    if not _NUMBER[decimal].fullmatch(text):
        if not text.isascii():  # Only widths are folded, since NFKC would read 10² as 102.
            text = text.translate(_TYPOGRAPHY).translate(_FULL_WIDTH)
        text = text.removeprefix("'")
        if text.startswith("(") and text.endswith(")"):  # Accountants write (5) or 5- for -5.
            text = "-" + text[1:-1]
        elif text.endswith("-"):
            text = "-" + text[:-1]
        if text.endswith("%"):
            text, scale = text[:-1].rstrip(), 100
        text = _CURRENCY.sub(r"\1", text)
        if not _NUMBER[decimal].fullmatch(text):
            return math.nan
    number = float(text.translate(_TO_PYTHON[decimal])) / scale
    return number if math.isfinite(number) else math.nan


def show_number(number: float) -> str:
    return f"{number:.0f}" if 1e5 <= abs(number) < 1e15 else f"{number:g}"


def quote(value: object) -> str:
    """A user's text, short and on one line, for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Iterable[object], most: int = 8) -> str:
    values = list(values)
    shown = ", ".join(map(quote, values[:most]))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"
