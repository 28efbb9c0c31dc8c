"""Features, labels and groups that a program holds apart, as one table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import InputError
from .classifier import Classifier
from .dataset import Dataset, Usage, as_names, make_dataset
from .reading.cells import MISSING, TRUTHS, clean, fold, listing
from .reading.frames import frame_table
from .reading.reader import ReadOptions
from .reading.table import Column, Floats, Integers, Table


def training_set(
    table: Table,
    labels: "pd.Series[int]",
    classes: Sequence[object],
    groups: Table | None,
    weights: Floats | None,
    *,
    is_named: bool,
    **keys: Any,
) -> Dataset:
    """All rows are training rows. `labels` are places in `classes`, whose second is the positive one.

    If `table` `is_named`, a column of it that holds the labels or the groups is taken to be them.
    The other `keys` go to `make_dataset`.
    """
    names = label_names(classes)
    extra = pd.DataFrame({str(labels.name): np.array(names, object)[labels.to_numpy()]})
    (label,) = frame_table(extra, table.source, ReadOptions()).columns
    if not is_named:  # Bare numbers show no sign of being dates or identifiers.
        typed = [column.name for column in table.columns if column.is_typed]
        keys["numeric"] = [name for name in typed if name not in as_names(keys.get("categorical"))]
    table, label_name = _joined(table, label, is_named)
    sensitive = []
    for column in groups.columns if groups else ():
        table, name = _joined(table, column, is_named)
        sensitive.append(name)
    if weights is not None:
        (column,) = frame_table(pd.DataFrame({"sample_weight": weights}), table.source, ReadOptions()).columns
        table, keys["sample_weight"] = _joined(table, column, may_share=False)
    usage = Usage(may_have_totals=False)
    return make_dataset(
        table, label=label_name, positive=names[1], sensitive=sensitive, test_fraction=0, usage=usage, **keys
    )


def label_names(classes: Sequence[object]) -> list[str]:
    """Texts that a table's reader keeps apart, although the labels may be "a" and "A", or "NA"."""
    names = [clean(str(value)) for value in classes]
    keys = {TRUTHS.get(fold(name), fold(name)) for name in names}
    if len(keys) == len(names) and MISSING.isdisjoint(name.lower() for name in names):
        return names
    return [f"{name} (class {place})" for place, name in enumerate(names)]


def sorted_classes(values: NDArray[Any]) -> NDArray[Any]:
    try:
        return np.unique(values)
    except TypeError:  # Such as text beside numbers
        distinct = pd.unique(values)
        return np.asarray(distinct[np.argsort([str(value) for value in distinct])])


def stored_classes(classifier: Classifier) -> list[Any]:
    """The negative and the positive label. Those from a file get the types that pandas would read."""
    if classifier.classes:
        return list(classifier.classes)
    texts = [classifier.label.negative, classifier.label.positive]
    truths: Mapping[str, bool] = {"true": True, "false": False}
    if all(text.lower() in truths for text in texts):
        return [truths[text.lower()] for text in texts]
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce")
    return texts if numbers.isna().any() else numbers.tolist()


def known_groups(classifier: Classifier, groups: Table) -> tuple[Integers, tuple[str, ...]]:
    """Each new row's place among the training rows' groups, and their names."""
    if len(groups.columns) != len(classifier.sensitive):
        columns = listing(attribute.column for attribute in classifier.sensitive) or "none"
        raise InputError(f"data.sensitive needs the attributes of training, which were: {columns}.")
    names = [attribute.column for attribute in classifier.sensitive]
    ordered = [groups.find(name) for name in names] if all(map(groups.find, names)) else groups.columns
    renamed = tuple(replace(c, name=name) for c, name in zip(ordered, names, strict=True) if c)
    numbers, found = classifier.groups(classifier.missing.apply(replace(groups, columns=renamed)))
    known = classifier.group_names or found
    places = {fold(name): place for place, name in enumerate(known)}
    if strays := [name for name in found if fold(name) not in places]:
        raise InputError(f"The groups {listing(strays)} are not among those of training, {listing(known)}.")
    return np.array([*(places[fold(name)] for name in found), -1])[numbers], known


def _joined(table: Table, column: Column, may_share: bool) -> tuple[Table, str]:
    """The table with the column in it, and the column's name there."""
    for own in table.columns if may_share else ():
        if np.array_equal(own.codes, column.codes) and list(own.written) == list(column.written):
            return table, own.name
    name = column.name
    while table.find(name):
        name += " (given)"
    return replace(table, columns=(*table.columns, replace(column, name=name))), name
