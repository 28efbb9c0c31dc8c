"""Columns that give away the label, as one does that was filled in after the decision."""

import numpy as np

from ..reading.cells import quote
from ..reading.table import FEW_VALUES, Floats, Integers, Mask, Table
from .numeric import Numeric
from .preprocessing import Preprocessing

# In balanced accuracy. The best column of Adult reaches 0.76, and of German Credit 0.67.
_SUSPICIOUS = 0.95
_LEAST_ROWS = 10  # Of each label. Fewer are told apart by chance.


def leak_warnings(table: Table, preprocessing: Preprocessing, labels: Integers, is_train: Mask) -> list[str]:
    labels = labels[is_train]
    counts = np.bincount(labels, minlength=2)
    if counts.min() < _LEAST_ROWS:
        return []
    # Each label weighs a half in all, so that a rare one counts as much as the other.
    votes = np.where(labels == 1, 0.5 / counts[1], -0.5 / counts[0])
    warnings = []
    for encoder in preprocessing.encoders:
        column = table.column(encoder.column, "a feature")
        if isinstance(encoder, Numeric):
            codes = _bands(encoder.read(table, column, "")[is_train], votes)
        else:
            codes = encoder.positions(column)[is_train] + 1
        # Each row is judged by the others of its value, so that rare values earn nothing.
        others = np.bincount(codes, votes)[codes] - votes
        accuracy = np.abs(votes)[others * votes > 0].sum()
        if accuracy >= _SUSPICIOUS:
            warnings.append(
                f"Warning: column {quote(column.name)} all but gives away the label (balanced accuracy "
                f"{accuracy:.2f} on its own). If it is not known before the decision, list it in data.drop."
            )
    return warnings


def _bands(numbers: Floats, votes: Floats) -> Integers:
    """A few values stay apart. Many are split at the best threshold; the missing are a third band."""
    values, codes = np.unique(numbers, return_inverse=True)
    if len(values) <= FEW_VALUES:
        return codes
    present = ~np.isnan(numbers)
    below = np.bincount(codes[present], votes[present]).cumsum()
    best = (np.abs(below) + np.abs(below[-1] - below)).argmax()
    return np.where(present, codes > best, 2)
