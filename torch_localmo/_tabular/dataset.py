"""A table made ready for training a classifier."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch

from .._errors import InputError
from .columns.description import Row, describe_columns
from .columns.leaks import leak_warnings
from .columns.preprocessing import IDENTIFIER, STRAY_ADVICE, Preprocessing, fit_preprocessing
from .reading.cells import fold_name, listing, parse_number, quote
from .reading.limits import check_limit
from .reading.missing import Missing
from .reading.table import EDITION, Column, Integers, Mask, Table
from .reading.totals import without_totals
from .small_groups import SmallGroups, rename_groups
from .targets import (
    MAX_GROUPS,
    Attribute,
    Label,
    check_attribute,
    find_groups,
    find_label,
    holds_quantities,
    slip_warnings,
)
from .weights import ClassWeight, loss_weights, read_weights

# Hydra reads a column named 2024 as an int, and one named true as a bool.
Name = str | int | float | bool
Names = Name | Iterable[Name] | None

SMALL_GROUP = 30
_IDENTIFIER_ADVICE = " data.id would copy it into the predictions. data.numeric would keep it as a feature."
_OMISSION = re.compile(
    r"Rows with no \w+ were left out|Column .* is not a feature: (?!it has one value|it is empty)"
)


@dataclass(frozen=True, eq=False)
class Dataset:
    """The usable rows of a table, in their order. Every group has training rows."""

    name: str
    encoded: torch.Tensor  # float32, rows × columns, as `Layout` describes
    labels: torch.Tensor  # float32, 0 or 1
    groups: torch.Tensor  # int64 indices into group_names
    group_names: tuple[str, ...]
    is_train: torch.Tensor  # bool
    row: torch.Tensor  # int64: the 0-based place among the input's data rows
    preprocessing: Preprocessing
    label: Label
    sensitive: tuple[Attribute, ...]
    notes: tuple[str, ...]
    columns_read: list[Row] = field(default_factory=list)  # Name, what it was read as, and details
    missing: Missing = field(default_factory=Missing)
    merged_groups: dict[str, str | None] = field(default_factory=dict)  # New names; None if left out
    identifiers: dict[str, list[str]] = field(default_factory=dict)  # The cells of `data.id`, by `row`
    weights: torch.Tensor | None = None  # float64: how much each row counts in the loss
    edition: int = EDITION

    @property
    def omissions(self) -> list[str]:
        """The notes on rows and columns that were left out although they held something."""
        return [note for note in self.notes if _OMISSION.match(note)]

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    @cached_property
    def features(self) -> torch.Tensor:
        """float32, rows × features. Training needs only `encoded`, which may be far smaller."""
        check_limit(self.name, "feature values", len(self.row) * self.preprocessing.layout.width)
        return self.preprocessing.layout.spread(self.encoded)

    @property
    def warnings(self) -> list[str]:
        """The notes that cast doubt on any model of this table."""
        return [note.removeprefix("Warning: ") for note in self.notes if note.startswith("Warning: ")]


@dataclass(frozen=True, eq=False)
class Usage:
    """What is known of a table beyond the keys."""

    is_train: Mask | None = None  # Its official split
    thresholds: Mapping[str, float] = field(default_factory=dict)  # By the folded names of the columns
    unused: Mapping[str, str] = field(default_factory=dict)  # Columns that are no features, and why
    may_have_totals: bool = True


def make_dataset(
    table: Table,
    *,
    label: Name | None = None,
    sensitive: Names = None,
    positive: Names = None,
    drop: Names = None,
    categorical: Names = None,
    sensitive_as_feature: bool = False,
    test_fraction: float = 0.25,
    seed: int = 0,
    missing: Names = None,
    detect: bool = True,
    features: Names = None,
    numeric: Names = None,
    id: Names = None,
    thresholds: Names | Mapping[str, Names] = None,
    small_groups: str = "keep",
    min_group_rows: int | None = None,
    rated_labels: Sequence[int] = (),
    sample_weight: Name | None = None,
    class_weight: ClassWeight = None,
    needs_groups: bool = True,
    usage: Usage | None = None,
) -> Dataset:
    """Find the label, the groups and the features. The arguments are the command's `data.*` keys.

    `rated_labels` are those among whose rows a criterion takes its rates, so that a group needs several of
    each.
    """
    if not isinstance(test_fraction, int | float) or not 0 <= test_fraction < 1:
        raise InputError(f"data.test_fraction={test_fraction} must be at least 0 and below 1.")
    for key, flag in {"sensitive_as_feature": sensitive_as_feature, "detect": detect}.items():
        if not isinstance(flag, int):
            raise InputError(f"data.{key}={quote(flag)} must be true or false.")
    small, usage = SmallGroups(small_groups, min_group_rows, rated_labels), usage or Usage()
    markers = Missing.detect(table) if detect else Missing()
    if missing is not None:
        markers = Missing(tuple(as_names(missing)))
    table = markers.apply(table)
    if detect and usage.may_have_totals:
        table = without_totals(table)
    label_column, group_columns = _target_columns(table, label, as_names(sensitive), needs_groups)
    target = find_label(table, label_column, as_names(positive))
    codes = _columns(table, categorical, "categorical")
    attributes = _find_attributes(table, group_columns, thresholds, usage.thresholds, codes)
    table, left_out = _usable_rows(table, target, attributes, sample_weight)
    labels, groups, group_names = _targets(table, target, attributes, {})
    merged, small_notes = small.settle(table, groups, group_names, labels)
    if merged:
        table = table.take(rename_groups(groups, group_names, merged)[0] >= 0)
        labels, groups, group_names = _targets(table, target, attributes, merged)
    if len(group_names) > MAX_GROUPS:
        raise InputError(
            f"data.sensitive gives {len(group_names):,} groups; the limit is {MAX_GROUPS}. Name fewer."
        )
    if usage.is_train is None:
        is_train = stratified_split(2 * groups + labels, test_fraction, seed)
    else:
        is_train = usage.is_train[table.places]
    if not np.isin(groups, groups[is_train]).all():
        raise InputError("A group has test rows only. Name fewer columns in data.sensitive.")

    unused = {name: ("not used", why) for name, why in usage.unused.items()}
    unused |= _unused_columns(table, features, drop, id)
    own_weights = None
    if sample_weight is not None:
        weight_column = table.column(sample_weight, "data.sample_weight")
        own_weights = read_weights(table, weight_column)
        unused[weight_column.name] = ("weight", "how much each row counts in the loss")
    weights = loss_weights(own_weights, class_weight, target, labels, is_train)
    hidden = unused.keys() | {target.column}
    if not sensitive_as_feature:
        hidden |= {attribute.column for attribute in attributes}
    elif features is not None:
        hidden -= {attribute.column for attribute in attributes}
    as_categories, as_numbers = (
        _columns(table, categorical, "categorical"),
        _columns(table, numeric, "numeric"),
    )
    if both := [column.name for column in as_categories if column in as_numbers]:
        raise InputError(f"data.categorical and data.numeric both name {quote(both[0])}. Change one.")
    used = [column for column in table.columns if column.name not in hidden]
    preprocessing = fit_preprocessing(table, used, is_train, as_categories, as_numbers, detect, own_weights)
    encoded, feature_notes = preprocessing.encode(table, STRAY_ADVICE)
    notes = (
        f"The positive label is {listing(target.positives)} in column {quote(target.column)}; "
        f"the negative one is {listing(target.negatives)}.",
        f"The groups come from {listing(a.column for a in attributes)}, which the model "
        f"{'also takes' if sensitive_as_feature else 'does not take'} as input."
        if attributes
        else "There are no groups.",
        *table.notes,
        *left_out,
        *small_notes,
        *(
            f"Column {quote(column)} is not a feature: {why}." + _IDENTIFIER_ADVICE * (why == IDENTIFIER)
            for column, why in preprocessing.dropped.items()
        ),
        *feature_notes,
        *_split_notes(groups, labels, is_train, group_names),
        *slip_warnings(table, target),
        *leak_warnings(table, preprocessing, labels, is_train),
    )
    return Dataset(
        name=table.source,
        encoded=encoded,
        labels=torch.from_numpy(labels).float(),
        groups=torch.from_numpy(groups),
        group_names=group_names,
        is_train=torch.from_numpy(is_train),
        row=torch.from_numpy(table.places),
        preprocessing=preprocessing,
        label=target,
        sensitive=attributes,
        notes=notes,
        columns_read=describe_columns(table, target, attributes, preprocessing, markers, unused),
        missing=markers,
        merged_groups=merged,
        identifiers=table.as_written(as_names(id)),
        weights=None if weights is None else torch.from_numpy(weights),
        edition=table.edition,
    )


def stratified_split(strata: Integers, test_fraction: float, seed: int) -> Mask:
    """Which rows are for training. Each stratum keeps at least one, and their numbering has no effect."""
    shuffled = np.random.default_rng(seed % 2**64).permutation(len(strata))
    is_train = np.ones(len(strata), bool)
    shuffled_strata = strata[shuffled]
    for stratum in np.unique(strata):
        rows = shuffled[shuffled_strata == stratum]
        is_train[rows[: min(round(test_fraction * len(rows)), len(rows) - 1)]] = False
    return is_train


def as_names(names: Names) -> list[str]:
    if names is None:
        return []
    return [str(names)] if isinstance(names, Name) else [str(name) for name in names]


def _columns(table: Table, names: Names, key: str) -> list[Column]:
    return list(dict.fromkeys(table.column(name, f"data.{key}") for name in as_names(names)))


def _unused_columns(
    table: Table, features: Names, drop: Names, identifiers: Names
) -> dict[str, tuple[str, str]]:
    """The columns that a key keeps out of the features, each with what it is instead, and why."""
    wanted = set(table.columns if features is None else _columns(table, features, "features"))
    return {
        **{c.name: ("not used", "it is not in data.features") for c in table.columns if c not in wanted},
        **{c.name: ("not used", "it is in data.drop") for c in _columns(table, drop, "drop")},
        **{c.name: ("identifier", "copied to predictions.csv") for c in _columns(table, identifiers, "id")},
    }


def _target_columns(
    table: Table, label: Name | None, sensitive: list[str], needs_groups: bool
) -> tuple[Column, list[Column]]:
    if label is None or (needs_groups and not sensitive):
        key = "data.label" if label is None else "data.sensitive"
        raise InputError(f"Set {key} to one of {listing((c.name for c in table.columns), most=60)}.")
    label_column, columns = table.column(label, "data.label"), _columns(table, sensitive, "sensitive")
    if label_column in columns:
        raise InputError(f"data.label and data.sensitive both name {quote(label_column.name)}. Change one.")
    return label_column, columns


def _find_attributes(
    table: Table,
    columns: Sequence[Column],
    thresholds: Names | Mapping[str, Names],
    usual: Mapping[str, float],
    categorical: Sequence[Column],
) -> tuple[Attribute, ...]:
    if thresholds is not None and not isinstance(thresholds, Mapping):
        numeric = [column for column in columns if holds_quantities(column)]
        numeric = [column for column in numeric if len(column.texts) > 2] or numeric  # Not a flag of 0 and 1.
        if len(numeric) != 1:
            raise InputError(
                f"data.thresholds needs one column of numbers in data.sensitive, which has {len(numeric)}. "
                "For several, name each, as in data.thresholds={age:[25,60],income:30000}."
            )
        thresholds = {numeric[0].name: thresholds}
    given = {table.column(name, "data.thresholds"): values for name, values in (thresholds or {}).items()}
    if strays := [column.name for column in given if column not in columns]:
        raise InputError(f"data.thresholds names {quote(strays[0])}. Add that column to data.sensitive.")
    attributes = []
    for column in columns:
        texts = as_names(given.get(column, usual.get(fold_name(column.name))))
        limits = sorted({parse_number(text, ".") for text in texts})
        if np.isnan(limits).any():
            raise InputError(f"data.thresholds takes numbers, such as [25,60]; got {listing(texts)}.")
        attributes.append(Attribute(column.name, tuple(limits)))
        check_attribute(table, attributes[-1], column in categorical)
    return tuple(attributes)


def _usable_rows(
    table: Table, label: Label, attributes: Sequence[Attribute], weight: Name | None
) -> tuple[Table, list[str]]:
    has_label = label.encode(table.column(label.column, "data.label")) >= 0
    has_group = find_groups(table, attributes)[0] >= 0
    notes = [
        f"Rows with no {what} were left out: {lacking.sum():,}, the first on line {table.lines[lacking][0]}."
        for what, lacking in [("label", ~has_label), ("group", has_label & ~has_group)]
        if lacking.any()
    ]
    for name in [label.column, *(attribute.column for attribute in attributes if not attribute.thresholds)]:
        column = table.column(name, "data.sensitive")
        if markers := [was for was, text in zip(column.written, column.texts, strict=True) if was != text]:
            notes.append(
                f"In column {quote(name)}, {listing(markers, 3)} counts as missing. To keep it as a value, "
                "list the markers that you mean in data.missing; data.missing=[] means empty cells only."
            )
    usable = has_label & has_group
    if not usable.any():
        raise InputError(f"No row of {table.source} has both a label and a group. Fill them in.")
    table = table.take(usable)
    if (
        weight is not None
        and not (counts := read_weights(table, table.column(weight, "data.sample_weight")) > 0).all()
    ):
        notes.append(f"Rows of weight 0 were left out: {(~counts).sum():,}.")
        table = table.take(counts)
    return table, notes


def _targets(
    table: Table, label: Label, attributes: Sequence[Attribute], merged: Mapping[str, str | None]
) -> tuple[Integers, Integers, tuple[str, ...]]:
    """Each usable row's label and group, and the groups' names."""
    labels = label.encode(table.column(label.column, "data.label"))
    groups, group_names = rename_groups(*find_groups(table, attributes), merged)
    has_one_group = bool(attributes) and len(group_names) < 2
    if has_one_group or labels.min() == labels.max():
        what = "group" if has_one_group else "label"
        raise InputError(
            f"The rows of {table.source} that have both a label and a group hold a single {what}. "
            "Fill in the empty cells, or set data.missing if a value such as NA is real."
        )
    return labels, groups, group_names


def _split_notes(groups: Integers, labels: Integers, is_train: Mask, names: Sequence[str]) -> list[str]:
    sizes = np.bincount(groups[is_train])
    positives = np.bincount(groups[is_train], labels[is_train])
    cases = {
        f"Groups with under {SMALL_GROUP} training rows have uncertain rates": sizes < SMALL_GROUP,
        "Groups with no positive training row have no true positive rate": positives == 0,
        "Groups with no negative training row have no false positive rate": positives == sizes,
    }
    notes = [
        f"{text}: {listing(names[i] for i in np.flatnonzero(which).tolist())}."
        for text, which in cases.items()
        if which.any()
    ]
    return [*notes, "There are no test rows."] if is_train.all() else notes
