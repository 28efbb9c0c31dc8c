"""A classifier with what its training found, from which new rows get a certificate or a report."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..fairness import Certificate, RateConstraint
from .bound import Bound
from .classifier import Classifier
from .columns.description import Row
from .dataset import Dataset
from .reading.table import Integers, Table
from .reporting.metrics import Metrics, group_metrics
from .reporting.report import render_report
from .reporting.verdict import cost_warnings


@dataclass(frozen=True, eq=False)
class Labelled:
    """New rows with their labels, and their places among `group_names`, which are -1 if unknown."""

    table: Table
    labels: Tensor | None
    groups: Integers
    group_names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Record:
    """It holds no training row. A classifier from a file has nothing but itself."""

    classifiers: list[Classifier]  # The model and, if there is one, its twin with no bound
    metrics: list[Metrics] = field(default_factory=list)  # Theirs on the training rows
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # Of meeting the bound
    columns_read: list[Row] = field(default_factory=list)
    is_weighted: bool = False

    @property
    def classifier(self) -> Classifier:
        return self.classifiers[0]

    def to_plain(self) -> dict[str, Any]:
        classifiers = [classifier.to_plain() for classifier in self.classifiers]
        return vars(self) | {"classifiers": classifiers, "metrics": list(map(asdict, self.metrics))}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Record":
        classifiers = [Classifier.from_plain(content, "This pickle") for content in plain["classifiers"]]
        metrics = list(map(Metrics.from_plain, plain["metrics"]))
        return replace(cls(**plain), classifiers=classifiers, metrics=metrics)

    def certify(self, rows: Labelled, bound: Bound, confidence: float) -> Certificate:
        """Every group of training counts, even one that these rows lack. Rows with no group do not."""
        names, has_group = np.array(rows.group_names, object), rows.groups >= 0
        each, own = (names.repeat(2), names[rows.groups[has_group]]) if len(names) > 1 else (None, None)
        # The optimizer takes no step: a rate constraint only needs one to keep its state in.
        optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)])
        fairness = RateConstraint(optimizer, bound.criterion, bound.value, each, [0, 1] * len(names))
        logits = self.classifier.score(rows.table, strict=False)[0][torch.from_numpy(has_group)]
        labels = None if rows.labels is None else rows.labels.numpy()[has_group]
        return fairness.certify(lambda batch: batch, logits, own, labels, confidence=confidence)

    def findings(self, rows: Labelled | None = None) -> list[dict[str, Metrics]]:
        """For each classifier, its metrics on the training rows and on these, as "train" and "test"."""
        found = [{"train": metrics} for metrics in self.metrics] or [{}]
        for classifier, metrics in zip(self.classifiers, found, strict=True):
            if rows is not None and rows.labels is not None:
                logits = classifier.score(rows.table, strict=False)[0]
                groups = torch.from_numpy(rows.groups)
                metrics["test"] = group_metrics(logits > 0, rows.labels, groups, rows.group_names, logits)
        return found

    def doubts(self, findings: list[dict[str, Metrics]]) -> list[str]:
        dataset, bound = self._outline(self.classifier.group_names), self.classifier.bound
        costs = cost_warnings(dataset, findings[0], findings[-1], bound)
        return [*self.warnings, *costs]

    def report(
        self,
        rows: Labelled | None,
        certificate: Certificate | None,
        settings: dict[str, Any],
        reword: Callable[[str], str],
    ) -> str:
        findings, bound = self.findings(rows), self.classifier.bound
        return render_report(
            self._outline(rows.group_names if rows else self.classifier.group_names),
            constrained=findings[0] if bound else None,
            unconstrained=findings[-1] if len(findings) > 1 or not bound else None,
            bound=bound,
            certificate=certificate,
            warnings=list(map(reword, self.doubts(findings))),
            settings=settings,
        )

    def _outline(self, group_names: tuple[str, ...]) -> Dataset:
        """The training table without its rows."""
        own, none = self.classifier, torch.zeros(0)
        about = own.preprocessing, own.label, own.sensitive, self.notes, self.columns_read
        weights = none if self.is_weighted else None
        return Dataset(own.label.column, none, none, none, group_names, none, none, *about, weights=weights)
