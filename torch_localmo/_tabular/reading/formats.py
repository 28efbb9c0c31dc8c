"""From a path to a table's bytes: unpacking them, and naming a format that is not read."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import IO, NoReturn

import puremagic

from ..._errors import InputError
from .cells import fold, listing, quote
from .limits import check_limit

ZIP = b"PK\x03\x04"
PARQUET = b"PAR1"

_COMPRESSIONS = {
    "gzip": (re.compile(rb"\x1f\x8b"), gzip.open),
    "bzip2": (re.compile(rb"BZh\d1AY"), bz2.open),
    "xz": (re.compile(rb"\xfd7zXZ"), lzma.open),
}
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".gz")
# Documents that are zip files, each with a member that gives it away.
_ZIPPED = {
    "content.xml": "an OpenDocument file",
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers file",
}
# Formats of tables that puremagic does not know, or that start as text.
_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"\x89HDF": "an HDF5 file",
    rb"<stata_dta>": "a Stata file",
    rb"\x93NUMPY": "a NumPy array",
    rb"RD[XA]\d\n|X\n\0\0\0": "an R data file",
    rb"%PDF-": "a PDF document",
    rb"\$FL[23]@": "an SPSS file",
    rb"SQLite format": "an SQLite database",
    rb"(?s:.{84})SAS FILE|HEADER RECORD\*{7}": "a SAS file",
    rb"(?s:.{257})ustar": "a tar archive",
}
_MARKUP = {
    r'\[\s*[\[{\]]|\{\s*["}]': "JSON",
    r"(?i)<(!doctype html|html|table|meta)\b": "an HTML page",
    r"<\?xml\b|<(\w+)[^<>]*>\s*<\w": "XML",
    r"\{\\rtf": "an RTF document",
    r"(?im)(%.*\n|\s)*@relation\b": "an ARFF file",
}


def read_bytes(path: Path, member: str | None = None) -> bytes:
    """The file's content, unpacked. `member` chooses among several tables in a zip file."""
    try:
        check_limit(path.name, "bytes", path.stat().st_size)
        with path.open("rb") as file:
            content = _read_all(file, path.name)
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}. Check data.path.") from error
    content = _decompressed(content, path.name)
    if content.startswith((ZIP, b"PK\x05\x06")):
        content = _decompressed(_from_zip(content, path.name, member), path.name)
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, content[:300]):
            _refuse(path.name, kind)
    return content


def refuse_markup(text: str, source: str) -> None:
    start = text[:2000].lstrip()
    for pattern, kind in _MARKUP.items():
        if re.match(pattern, start):
            _refuse(source, kind)


def refuse_binary(content: bytes, source: str) -> NoReturn:
    with suppress(puremagic.PureError, IndexError):
        _refuse(source, f"not a text table ({puremagic.magic_string(content)[0].name})")
    _refuse(source, "not a text table")


def _refuse(source: str, kind: str) -> NoReturn:
    raise InputError(f"{source} is {kind}, which cannot be read. Save the table as CSV, xlsx or Parquet.")


def _read_all(stream: IO[bytes] | io.BufferedIOBase, source: str) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(1 << 20):
        size += len(chunk)
        check_limit(f"{source}, once unpacked,", "bytes", size)
        chunks.append(chunk)
    return b"".join(chunks)


def _decompressed(content: bytes, source: str) -> bytes:
    for name, (signature, opener) in _COMPRESSIONS.items():
        if signature.match(content):
            try:
                return _read_all(opener(io.BytesIO(content)), source)  # type: ignore[operator]
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(
                    f"{source} is a damaged {name} file ({error}). Compress it again."
                ) from error
    return content


def _from_zip(content: bytes, source: str, member: str | None) -> bytes:
    """The table inside, or `content` itself if it is a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            for name in _ZIPPED.keys() & names:
                _refuse(source, _ZIPPED[name])
            if "[Content_Types].xml" in names:
                return content
            with archive.open(_choose_member(names, source, member)) as file:
                return _read_all(file, source)
    except (zipfile.BadZipFile, EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"{source} is not a readable xlsx workbook or zip file: it is damaged. Save it again."
        ) from error
    except RuntimeError as error:  # NotImplementedError too.
        raise InputError(
            f"{source} has a password, or an unusual kind of compression. Unpack it first."
        ) from error


def _choose_member(names: list[str], source: str, wanted: str | None) -> str:
    # macOS adds hidden files to each archive.
    files = [name for name in names if not name.endswith("/") and not re.search(r"(^|/)\.[^/]*$", name)]
    tables = [name for name in files if name.lower().endswith(_TABLE_SUFFIXES)] or files
    if not tables:
        raise InputError(f"{source} is an empty zip file. Compress the table again.")
    if len(tables) > 1 and wanted is not None:
        spellings = {name: (name, PurePosixPath(name).name, PurePosixPath(name).stem) for name in files}
        tables = [name for name in files if fold(wanted) in map(fold, spellings[name])] or tables
    if len(tables) > 1:
        cause = "several files" if wanted is None else f"no single file {quote(wanted)}"
        raise InputError(f"{source} holds {cause}. Set data.sheet to one of {listing(tables)}.")
    return tables[0]
