"""The records of a Parquet file."""

import re
from collections.abc import Iterator
from itertools import count
from typing import Any

from ..._errors import InputError
from .limits import check_limit
from .records import Record, cell_text, number_text

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def parquet_records(content: bytes, source: str, decimal: str) -> Iterator[Record]:
    """The names as line 1 and then the rows, as if the table were text."""
    import pyarrow as pa  # Slow to import, and most tables are text.
    from pyarrow import parquet

    def texts(column: Any) -> list[str]:
        if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
            # Arrow writes the shortest digits, so that a float32 0.1 stays 0.1.
            return [number_text(text or "", decimal) for text in column.cast(pa.string()).to_pylist()]
        if pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type):
            return [(value or b"").decode(errors="replace") for value in column.to_pylist()]
        return [cell_text(value, decimal) for value in column.to_pylist()]

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        about = file.metadata
        check_limit(source, "lines", about.num_rows)
        check_limit(source, "cells", about.num_rows * about.num_columns)
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_limit(f"{source}, once unpacked,", "bytes", size)
        yield 1, ["" if _PANDAS_INDEX.fullmatch(name) else name for name in file.schema_arrow.names]
        lines = count(2)
        for batch in file.iter_batches():
            for row in zip(*map(texts, batch.columns), strict=True):
                yield next(lines), list(row)
    except (pa.ArrowException, OSError, OverflowError) as error:
        raise InputError(f"{source} is not a readable Parquet file. Save it again, or as CSV.") from error
