"""The largest table that is accepted. Ten times Adult has 53 MB, 490,000 rows and 7 million cells."""

from ..._errors import InputError

LIMITS = {
    "bytes": 500_000_000,
    "lines": 5_000_000,
    "columns": 5_000,
    "cells": 50_000_000,
    "features": 100_000,
    "feature values": 500_000_000,  # Only for a caller that asks for all features as one matrix
}


def check_limit(source: str, unit: str, count: int) -> None:
    if count > LIMITS[unit]:
        raise InputError(
            f"{source} is too large: the limit is {LIMITS[unit]:,} {unit}. Keep fewer rows or columns."
        )
