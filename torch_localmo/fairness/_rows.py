"""Reading the groups, labels and features that a user passes."""

from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

Column: TypeAlias = Tensor | ArrayLike
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

_MOST_GROUPS = 1000


class Groups:
    """Numbers the distinct values of one attribute, or the distinct combinations of several."""

    def __init__(self, groups: Column, *, compared: bool = True) -> None:
        _refuse_missing("groups", groups)
        keys = set(_keys(groups))
        try:
            distinct = sorted(keys)
        except TypeError:  # Numbers beside strings
            distinct = sorted(keys, key=repr)
        if compared and len(distinct) < 2:
            raise ValueError(f"Fairness compares two groups or more, but groups holds {len(distinct)}.")
        if len(distinct) > _MOST_GROUPS:
            raise ValueError(
                f"groups holds {len(distinct):,} distinct values; the limit is {_MOST_GROUPS:,}. "
                "Sort a continuous attribute into a few bands."
            )
        self._numbers = {key: number for number, key in enumerate(distinct)}
        self.names = [_name(key) for key in distinct]

    def __len__(self) -> int:
        return len(self.names)

    def numbers(self, groups: Column) -> Integers:
        try:
            return np.fromiter(map(self._numbers.__getitem__, _keys(groups)), np.int64)
        except KeyError as error:
            _refuse_missing("groups", groups)
            raise ValueError(
                f"The group {_name(error.args[0])} is not among the training rows. "
                "Build the constraint from the groups of all training rows."
            ) from None


def _keys(groups: Column) -> list[Any]:
    """A value for each row or, with several attributes, a tuple."""
    table = groups if isinstance(groups, Tensor | np.ndarray) else np.asarray(groups)
    if table.ndim not in (1, 2):
        raise ValueError(f"groups must have shape (rows,) or (rows, attributes); got {tuple(table.shape)}.")
    if table.ndim == 1 or table.shape[1] == 1:
        return list(table.reshape(-1).tolist())
    return list(map(tuple, table.tolist()))


def _name(key: object) -> str:
    return " & ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _refuse_missing(name: str, column: Column) -> None:
    if isinstance(column, Tensor):
        missing = column.isnan().cpu().numpy()
    elif isinstance(column, np.ndarray) and column.dtype.kind in "SU":
        # NumPy turns a NaN among strings into this text.
        missing = np.ma.filled(column == column.dtype.type("nan"), True)
    else:
        values = np.asarray(column, dtype=object)
        missing = np.array([_is_missing(value) for value in values.flat], bool).reshape(values.shape)
        missing |= np.ma.getmaskarray(column) if isinstance(column, np.ma.MaskedArray) else False
    if missing.ndim and missing.any():
        raise ValueError(
            f"{name} has missing values: {missing.sum():,}, the first in row {np.nonzero(missing)[0][0]}. "
            "Drop those rows, or fill them in."
        )


def _is_missing(value: Any) -> bool:
    if isinstance(value, tuple):  # A row of a MultiIndex
        return any(map(_is_missing, value))
    try:
        return value is None or bool(value != value)  # NaN and NaT differ from themselves.
    except TypeError:  # pandas' NA is neither equal nor unequal to anything.
        return True


def _as_array(name: str, column: Column, rows: int) -> NDArray[Any]:
    values = np.asarray(column.detach().cpu().double() if isinstance(column, Tensor) else column).ravel()
    if len(values) != rows:
        raise ValueError(f"There are {len(values)} {name} for {rows} rows of groups.")
    if values.dtype.kind not in "biuf" or np.isnan(values).any() or np.ma.is_masked(column):
        _refuse_missing(name, column)
    return values


def as_labels(labels: Column, rows: int, name: str = "labels") -> Integers:
    values = _as_array(name, labels, rows)
    positive = values == 1
    if not (valid := positive | (values == 0)).all():
        raise ValueError(f"{name.capitalize()} must be 0 or 1; got {values[~valid].tolist()[0]!r}.")
    return np.asarray(positive, np.int64)


def as_amounts(amounts: Column, rows: int, name: str) -> Floats:
    values = _as_array(name, amounts, rows).astype(np.float64)
    if not (valid := np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name.capitalize()} must be finite and 0 or more; got {values[~valid][0]}.")
    return values


def as_sampling_weights(weights: Column, rows: int) -> Floats:
    values = _as_array("sampling weights", weights, rows).astype(np.float64)
    if not (valid := np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"Sampling weights must be finite and above 0; got {values[~valid][0]}.")
    return values


def count_rows(inputs: Any) -> int | None:
    """The rows of a tensor, an array, a DataFrame or a list. None for anything else."""
    shape: Any = (len(inputs),) if isinstance(inputs, list) else getattr(inputs, "shape", ())
    return int(shape[0]) if len(shape) else None


def as_features(inputs: Any) -> Tensor:
    """An array or a DataFrame as a tensor of whole numbers or of 64-bit floats."""
    values = np.asarray(inputs.toarray() if hasattr(inputs, "toarray") else inputs)
    if values.dtype.kind in "iu":
        return torch.from_numpy(values.astype(np.int64))
    if np.ma.is_masked(inputs) or not _is_numeric(values):
        wrong = [name for name in getattr(inputs, "columns", ()) if not _is_numeric(np.asarray(inputs[name]))]
        culprit = f"The column {wrong[0]!r} of inputs" if wrong else "inputs"
        raise ValueError(
            f"{culprit} holds text, dates or missing values. Pass the numbers that the model takes."
        )
    return torch.from_numpy(values.astype(np.float64))


def _is_numeric(values: NDArray[Any]) -> bool:
    if values.dtype.kind == "O":  # A DataFrame whose columns differ in type
        return all(issubclass(kind, Real | np.bool_) for kind in set(map(type, values.flat)))
    return values.dtype.kind in "biuf"
