"""The tables that the command reads, and the library's names for working with them."""

from torch_localmo._tabular.bound import Bound
from torch_localmo._tabular.classifier import Classifier
from torch_localmo._tabular.dataset import Dataset, as_names
from torch_localmo._tabular.predictions import Predictions, write_predictions
from torch_localmo._tabular.reading.missing import Missing
from torch_localmo._tabular.reading.reader import ReadOptions
from torch_localmo._tabular.reporting.metrics import Metrics, evaluate, group_metrics
from torch_localmo._tabular.reporting.report import write_report

from ..moved import keep_importable
from .loading import load_dataset

__all__ = [
    "Bound",
    "Classifier",
    "Dataset",
    "Metrics",
    "Missing",
    "Predictions",
    "ReadOptions",
    "as_names",
    "evaluate",
    "group_metrics",
    "load_dataset",
    "write_predictions",
    "write_report",
]

keep_importable(__name__, "_tabular", "bound classifier dataset predictions small_groups targets")
keep_importable(
    __name__, "_tabular.columns", "description extent leaks numeric one_hot preprocessing remarks"
)
keep_importable(__name__, "_tabular.reading", "cells dates limits missing reader table totals units")
keep_importable(__name__, "_tabular.reporting", "metrics report verdict")
