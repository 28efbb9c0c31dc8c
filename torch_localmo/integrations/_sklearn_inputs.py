"""What scikit-learn's users pass, as tables; and the reader's messages, in the estimator's words."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_array, column_or_1d

from .._errors import InputError, RunError
from .._tabular.in_memory import sorted_classes
from .._tabular.reading.cells import listing
from .._tabular.reading.limits import check_limit
from ..fairness import BoundNotMetError

_ARGUMENTS = {"positive": "pos_label", "sensitive": "sensitive_features"}


def reworded(message: str) -> str:
    """The reader names the command's keys, and a file's lines."""
    message = re.sub(r" data\.id [^.]*\.", "", message)
    message = re.sub(r"\b(data\.\w+)=([a-z]+)\b", r"\1='\2'", re.sub(r"\bline (?=\d)", "row ", message))
    return re.sub(r"\bdata\.([a-z_]+)", lambda match: _ARGUMENTS.get(match[1], match[1]), message)


@contextmanager
def rewording() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ValueError(reworded(str(error))) from None
    except RunError as error:
        raise BoundNotMetError(str(error)) from None


def as_frame(X: Any) -> tuple[pd.DataFrame, bool]:
    """The features, and whether their columns have names. If not, they are called x0, x1 and so on."""
    frame = X.to_pandas() if hasattr(X, "to_pandas") else X  # Of Polars or Arrow
    if not isinstance(frame, pd.DataFrame):
        if sparse.issparse(X):
            check_limit("X", "cells", int(np.prod(X.shape)))
            X = X.toarray()
        array = check_array(
            np.array(X, object) if isinstance(X, list) else X, dtype=None, ensure_all_finite=False
        )
        if array.dtype == object and (odd := [c for c in array.flat if not pd.api.types.is_scalar(c)]):
            raise TypeError(
                f"Each cell of the X argument must be a string, a date or a number; got {odd[0]!r}."
            )
        frame = pd.DataFrame(array)
    if 0 in frame.shape:
        raise ValueError(f"X needs a row and a column at least, but its shape is {frame.shape}.")
    if any(isinstance(name, str) for name in frame.columns):
        return frame, True
    return frame.set_axis([f"x{i}" for i in range(frame.shape[1])], axis=1), False


def as_groups(sensitive_features: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """A column for each attribute. They may also be given as names of the frame's columns."""
    given = [sensitive_features] if isinstance(sensitive_features, str) else sensitive_features
    if isinstance(given, list) and len(given) != len(frame) and all(isinstance(name, str) for name in given):
        if not set(given) <= set(frame.columns):
            raise ValueError(
                f"sensitive_features needs a value for each of the {len(frame):,} rows, or names of columns "
                f"of X; got {listing(given, 3)}."
            )
        return frame[given]
    given = given.to_pandas() if hasattr(given, "to_pandas") else given
    if not isinstance(given, pd.DataFrame | pd.Series | Mapping | list):
        given = np.asarray(given)
    groups = pd.DataFrame(given)
    if len(groups) != len(frame):
        raise ValueError(f"sensitive_features has {len(groups):,} rows, but X has {len(frame):,}.")
    unnamed = ["group"] if groups.shape[1] == 1 else [f"group {i + 1}" for i in range(groups.shape[1])]
    names = [name if isinstance(name, str) else other for name, other in zip(groups, unnamed, strict=True)]
    return groups.set_axis(names, axis=1)


def as_labels(y: Any, rows: int) -> NDArray[Any]:
    if y is None:
        raise ValueError("FairClassifier requires y to be passed, but the target y is None.")
    labels = np.asarray(y)
    labels = column_or_1d(labels, warn=True) if labels.ndim != 1 else labels
    if len(labels) != rows:
        raise ValueError(f"X and y have inconsistent numbers of samples: {rows:,} and {len(labels):,}.")
    if (empty := pd.isna(labels) | (np.isinf(labels) if labels.dtype.kind == "f" else False)).any():
        raise ValueError(
            f"y contains NaN, infinity or a missing label, first in row {empty.argmax()}. Drop such rows."
        )
    return labels


def two_classes(labels: NDArray[Any]) -> NDArray[Any]:
    classes = sorted_classes(labels)
    if len(classes) < 2:
        raise ValueError(
            f"The rows that count hold one class, {listing(classes)}, and a classifier needs two."
        )
    if len(classes) > 2:
        kind = type_of_target(labels) if labels.dtype.kind == "f" else "multiclass"
        raise ValueError(
            f"Only binary classification is supported, but y is {kind}, with {len(classes):,} values: "
            f"{listing(classes, 4)}. Set one against the rest, as in y == value."
        )
    return classes


def as_weights(sample_weight: Any, rows: int) -> NDArray[np.float64] | None:
    if sample_weight is None:
        return None
    weights = np.asarray(sample_weight, np.float64)
    if weights.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight must have shape ({rows},), but has {weights.shape}.")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError("Each sample_weight must be finite and not negative, and they must not all be zero.")
    return np.broadcast_to(weights, rows)
