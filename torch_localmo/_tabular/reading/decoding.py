"""From bytes to text."""

import codecs
import re
from collections.abc import Sequence

import charset_normalizer

from ..._errors import InputError
from .cells import fold_name, quote
from .formats import refuse_binary

# UTF-32 comes first because its mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)]
_SAMPLE_BYTES = 1 << 16
_BINARY = re.compile(rb"[\x01-\x08\x0e-\x19]")


def decode(content: bytes, source: str, encoding: str | None, expect: Sequence[str]) -> tuple[str, list[str]]:
    """The text, and a note if its encoding is a guess."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    if not known and len(_BINARY.findall(content[:1000])) > 5:
        refuse_binary(content, source)
    notes = []
    try:
        text = content.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        guess = None if known else _guess_code_page(content, expect)
        if guess is None:
            line = len(re.findall("\r\n?|\n", content[: error.start].decode(known or "utf-8", "replace"))) + 1
            raise InputError(
                f"{source}, line {line}: the text is not valid {known or 'utf-8'}. "
                "Save it as UTF-8, or name its encoding, as in data.encoding=cp1252."
            ) from error
        text = content.decode(guess)
        notes.append(
            f"{source} is not UTF-8 and was read as {guess}. If names look wrong, set data.encoding."
        )
    except (LookupError, UnicodeError) as error:
        raise InputError(f"data.encoding={quote(encoding)} is unknown. Try utf-8 or cp1252.") from error
    return text.lstrip("\ufeff").replace("\0", ""), notes  # Fixed-width exports pad with NUL.


def _unmarked_utf16(content: bytes) -> str | None:
    # Digits and delimiters have a zero high byte.
    sample = content[:_SAMPLE_BYTES]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) <= len(sample) / 20 or min(even, odd) > max(even, odd) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _guess_code_page(content: bytes, expect: Sequence[str]) -> str | None:
    first = re.search(rb"[\x80-\xff]", content)
    start = max(0, first.start() - 200) if first else 0
    sample = content[start : start + _SAMPLE_BYTES]
    as_utf8 = sample.decode("utf-8", "replace")
    if len(re.findall("[^\0-\x7f\ufffd]", as_utf8)) > as_utf8.count("\ufffd"):
        return None  # Damaged UTF-8, which any code page would garble.

    names = [fold_name(name) for name in expect if not name.isascii()]
    head = content[:_SAMPLE_BYTES]
    guesses = [
        page for page in _CODE_PAGES if any(name in fold_name(head.decode(page, "ignore")) for name in names)
    ]
    # Detectors confuse the Latin code pages on short cells. Lone accents most often mean Western Europe.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.5 * len(runs):
        guesses.append("cp1252")
    words = b" ".join(re.findall(rb"[A-Za-z\x80-\xff]+", sample))
    guesses += [match.encoding for match in charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES)]
    return next((page for page in [*guesses, "cp1252"] if _decodes(content, page)), None)


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
