"""A trained network with its preprocessing, saved as plain data and tensors."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from .._errors import InputError
from .._files import write_atomically
from .bound import Bound
from .columns.one_hot import OneHot
from .columns.preprocessing import Preprocessing
from .columns.remarks import Remarks
from .dataset import Dataset
from .network import network_with
from .predictions import Predictions
from .reading.cells import listing, quote
from .reading.missing import Missing
from .reading.reader import ReadOptions, read_table
from .reading.table import Integers, Table
from .reading.totals import without_totals
from .small_groups import rename_groups
from .targets import Attribute, Label, find_groups

FORMAT = "torch_localmo.classifier"
FORMAT_VERSION = 3


@dataclass(frozen=True, eq=False)
class Classifier:
    preprocessing: Preprocessing
    label: Label
    sensitive: tuple[Attribute, ...]
    hidden: tuple[int, ...]
    network: nn.Module
    missing: Missing = field(default_factory=Missing)
    merged_groups: dict[str, str | None] = field(default_factory=dict)  # None: left out of training.
    identifiers: tuple[str, ...] = ()
    knows_ranges: bool = True  # Format 1 stored too little to refuse new rows, so it can only warn.
    # Formats 1 and 2 stored none of the rest.
    bound: Bound | None = None
    group_names: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()  # The estimator's columns, used or not, in their order
    classes: tuple[Any, ...] = ()  # The estimator's negative and positive label, as plain values

    @classmethod
    def of(cls, dataset: Dataset, model: nn.Module) -> "Classifier":
        """A copy of an `mlp` with one output that was trained on `dataset`."""
        hidden = tuple(layer.out_features for layer in model.modules() if isinstance(layer, nn.Linear))[:-1]
        network = network_with(dataset.preprocessing.layout, hidden, model.state_dict())
        reading = dataset.missing, dataset.merged_groups, tuple(dataset.identifiers)
        return cls(
            dataset.preprocessing,
            dataset.label,
            dataset.sensitive,
            hidden,
            network,
            *reading,
            group_names=dataset.group_names,
        )

    def save(self, path: Path) -> None:
        with write_atomically(path) as file:
            torch.save(self.to_plain(), file)

    def to_plain(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "preprocessing": self.preprocessing.to_plain(),
            "label": asdict(self.label),
            "sensitive": [asdict(attribute) for attribute in self.sensitive],
            "missing": asdict(self.missing),
            "merged_groups": self.merged_groups,
            "identifiers": self.identifiers,
            "knows_ranges": self.knows_ranges,
            "bound": self.bound and asdict(self.bound),
            "group_names": self.group_names,
            "inputs": self.inputs,
            "classes": self.classes,
            "hidden": list(self.hidden),
            "weights": dict(self.network.state_dict()),
        }

    @classmethod
    def load(cls, path: str | Path) -> "Classifier":
        """Load a saved classifier, or the one in a run's folder. No code in the file is run."""
        path = Path(path).expanduser()
        path = path / "classifier.pt" if path.is_dir() else path
        return cls.from_plain(_read(path), path.name)

    @classmethod
    def from_plain(cls, content: dict[str, Any], source: str) -> "Classifier":
        if content.get("version") not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{source} has classifier format {content.get('version')}, but this torch_localmo reads "
                f"formats up to {FORMAT_VERSION}. Upgrade torch_localmo."
            )
        try:
            if content["version"] == 1:
                content = _from_format_1(content)
            preprocessing, hidden = (
                Preprocessing.from_plain(content["preprocessing"]),
                tuple(content["hidden"]),
            )
            return cls(
                preprocessing,
                Label(**content["label"]),
                tuple(Attribute(**attribute) for attribute in content["sensitive"]),
                hidden,
                network_with(preprocessing.layout, hidden, content["weights"]),
                Missing(**content["missing"]),
                dict(content["merged_groups"]),
                tuple(content["identifiers"]),
                content["knows_ranges"],
                Bound(**content["bound"]) if content.get("bound") else None,
                *(tuple(content.get(key, ())) for key in ("group_names", "inputs", "classes")),
            )
        except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"The classifier in {source} is damaged. Train it again.") from error

    @torch.no_grad()
    def logits(self, features: torch.Tensor) -> torch.Tensor:
        """Of rows that are encoded or spread out. In 64 bits, a row's batch has no effect on its result."""
        network = copy.deepcopy(self.network).double()
        return torch.cat([network(batch.double()) for batch in features.split(8192)]).squeeze(1).float()

    def score(self, table: Table, strict: bool) -> tuple[torch.Tensor, list[str]]:
        """The logits of new rows whose missing cells are marked, and notes on them."""
        remarks = Remarks()
        encoded, notes = self.preprocessing.encode(table, remarks=remarks)
        return self.logits(encoded), [*remarks.settle(strict and self.knows_ranges), *notes]

    def groups(self, table: Table) -> tuple[Integers, tuple[str, ...]]:
        return rename_groups(*find_groups(table, self.sensitive), self.merged_groups)

    def predict(
        self,
        path: str | Path,
        options: ReadOptions | None = None,
        *,
        identifiers: Sequence[str] = (),
        strict: bool = True,
    ) -> Predictions:
        """Score every row of a table. It needs the feature columns only, in any order.

        Args:
            identifiers: Columns to carry along. By default, those of the training run that the table has.
            strict: Whether a column that does not fit the training rows is an error, or only a warning.
        """
        encoders = self.preprocessing.encoders
        table = read_table(path, options, expect=[encoder.column for encoder in encoders])
        values = {value for e in encoders if isinstance(e, OneHot) for value in e.categories}
        table = without_totals(self.missing.apply(table), values)
        logits, feature_notes = self.score(table, strict)
        labels, label_notes = self._labels(table)
        groups, group_names = np.full(len(table), -1), tuple[str, ...]()
        if all(table.find(attribute.column) for attribute in self.sensitive):
            groups, group_names = self.groups(table)
        meaning = f"Prediction 1 is {quote(self.label.positive)} and 0 is {quote(self.label.negative)}."
        return Predictions(
            row=torch.from_numpy(table.places),
            logits=logits,
            labels=torch.from_numpy(labels).float(),
            groups=torch.from_numpy(groups),
            group_names=group_names,
            notes=(meaning, *table.notes, *feature_notes, *label_notes),
            identifiers=table.as_written(identifiers or filter(table.find, self.identifiers)),
        )

    def _labels(self, table: Table) -> tuple[Integers, list[str]]:
        column = table.find(self.label.column)
        if column is None:
            return np.full(len(table), -1), []
        labels = self.label.encode(column)
        others = [text for text in column.take(labels < 0).texts if text]
        return labels, [f"Labels unseen in training count as unknown: {listing(others)}."] if others else []


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    label = content["label"]
    return content | {
        "label": {
            "column": label["column"],
            "negatives": (label["negative"],),
            "positives": (label["positive"],),
        },
        "sensitive": [
            {"column": old["column"], "thresholds": () if old["threshold"] is None else (old["threshold"],)}
            for old in content["sensitive"]
        ],
        "missing": {},
        "merged_groups": {},
        "identifiers": (),
        "knows_ranges": False,
    }


def _read(path: Path) -> dict[str, Any]:
    not_a_classifier = f"{path.name} is not a saved classifier, or is damaged. Use the file a run wrote."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch warns about foreign pickles before it refuses them.
            content = torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read the classifier {str(path)!r}: {error.strerror}.") from error
    except Exception as error:  # The unpickler raises almost anything on foreign bytes.
        raise InputError(not_a_classifier) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(not_a_classifier)
    return content
