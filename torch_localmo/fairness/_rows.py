"""Reading the groups, labels and logits that a user passes."""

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

    def __init__(self, groups: Column) -> None:
        keys = _keys(groups)
        # Only NaN differs from itself.
        if any(value is None or value != value for key in set(keys) for value in key):
            raise ValueError("groups has missing values. Drop those rows, or give them a group of their own.")
        distinct = sorted(set(keys))
        if len(distinct) < 2:
            raise ValueError(f"Fairness compares two groups or more, but groups holds {len(distinct)}.")
        if len(distinct) > _MOST_GROUPS:
            raise ValueError(
                f"groups holds {len(distinct):,} distinct values; the limit is {_MOST_GROUPS:,}. "
                "Sort a continuous attribute into a few bands."
            )
        self._numbers = {key: number for number, key in enumerate(distinct)}
        self.names = [" & ".join(map(str, key)) for key in distinct]

    def __len__(self) -> int:
        return len(self.names)

    def numbers(self, groups: Column) -> Integers:
        try:
            return np.array([self._numbers[key] for key in _keys(groups)], np.int64)
        except KeyError as error:
            raise ValueError(
                f"The group {' & '.join(map(str, error.args[0]))} is not among the training rows. "
                "Build the constraint from the groups of all training rows."
            ) from None


def _keys(groups: Column) -> list[tuple[Any, ...]]:
    table = groups if isinstance(groups, Tensor) else np.asarray(groups)
    if table.ndim not in (1, 2):
        raise ValueError(f"groups must have shape (rows,) or (rows, attributes); got {tuple(table.shape)}.")
    return list(zip(*([table.tolist()] if table.ndim == 1 else table.T.tolist()), strict=True))


def as_labels(labels: Column, rows: int) -> Integers:
    values = np.asarray(labels.detach().cpu().float() if isinstance(labels, Tensor) else labels).ravel()
    if len(values) != rows:
        raise ValueError(f"There are {len(values)} labels for {rows} rows of groups.")
    positive = values == 1
    if not (valid := positive | (values == 0)).all():
        raise ValueError(f"Labels must be 0 or 1; got {values[~valid].tolist()[0]!r}.")
    return np.asarray(positive, np.int64)


def as_logits(output: Tensor, rows: int) -> Tensor:
    """One number for each row, above zero where the decision is positive."""
    if not isinstance(output, Tensor):
        raise TypeError(f"The logits must be a tensor; got {type(output).__name__}.")
    if output.shape not in ((rows,), (rows, 1), (rows, 2)):
        raise ValueError(
            f"The logits of {rows} rows must have shape ({rows},), ({rows}, 1) or, for two classes, "
            f"({rows}, 2); got {tuple(output.shape)}."
        )
    output = output.to(torch.promote_types(output.dtype, torch.float32))
    return output[:, 1] - output[:, 0] if output.shape == (rows, 2) else output.reshape(rows)
