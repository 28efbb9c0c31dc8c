"""How much each row counts in the loss."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError, check_number
from .reading.cells import find_value, fold, listing, quote
from .reading.table import Column, Floats, Integers, Mask, Table
from .targets import Label

ClassWeight = str | Mapping[Any, float] | None


def read_weights(table: Table, column: Column) -> Floats:
    weights = table.numbers(column)
    if (bad := ~(weights >= 0)).any():
        raise InputError(
            f"{table.locate(column, int(bad.argmax()))} is no weight. Give every row a number of 0 or more."
        )
    if not weights.any():
        raise InputError(f"All weights in {quote(column.name)} are zero. Give some rows a weight above zero.")
    return weights


def loss_weights(
    own: Floats | None, class_weight: ClassWeight, label: Label, labels: Integers, is_train: Mask
) -> Floats | None:
    """The rows' `own` weights times their labels', as in scikit-learn. None if all rows count alike."""
    weights = np.ones(len(labels)) if own is None else own / own.max()
    if class_weight == "balanced":
        weights = weights / np.bincount(labels[is_train], weights[is_train])[labels]
    elif isinstance(class_weight, Mapping):
        weights = weights * _by_label(class_weight, label)[labels]
    elif class_weight is not None:
        raise InputError(
            f"data.class_weight={quote(class_weight)} must be balanced, or a mapping from labels to weights."
        )
    return None if np.ptp(weights) == 0 else weights


def _by_label(given: Mapping[Any, float], label: Label) -> Floats:
    known = dict.fromkeys(map(fold, label.negatives), 0) | dict.fromkeys(map(fold, label.positives), 1)
    weights = np.ones(2)
    for name, weight in given.items():
        if (key := find_value(fold(name), known)) not in known:
            labels = listing([*label.negatives, *label.positives])
            raise InputError(f"data.class_weight names {quote(name)}, but the labels are {labels}.")
        weights[known[key]] = check_number("data.class_weight", weight, "above 0", lambda w: w > 0)
    return weights
