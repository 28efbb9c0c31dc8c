"""The `data.*`, `model.*` and `fairness.*` keys of a run."""

import inspect
from pathlib import Path

from torch import nn

from torch_localmo._tabular.dataset import make_dataset
from torch_localmo._training.checkpoint import read_checkpoint

from ..errors import InputError, check_count, check_number
from ..models import mlp
from ..run import Run, seed_everything
from ..tables import Bound, Dataset, load_dataset

_DATA_KEYS = {key for read in (load_dataset, make_dataset) for key in inspect.signature(read).parameters} - {
    "keys",
    "table",
    "usage",
}
# The labels among whose rows a criterion takes its rates, if not among all rows.
_RATED_LABELS = {"equal_opportunity": (1,), "equalized_odds": (0, 1)}


def read_dataset(run: Run) -> Dataset:
    """Load the table, and tell the user how it was read."""
    _read_as_the_resumed_run_did(run)
    keys, criterion = run.section("data"), run.section("fairness")["name"]
    check_count("data.seed", keys.get("seed", 0), least=0)
    if unknown := sorted(keys.keys() - _DATA_KEYS):
        raise InputError(f"data.{unknown[0]} is not a setting. See the keys in localmo data=csv --help.")
    if criterion is None and keys["small_groups"] == "stop":
        keys["small_groups"] = "keep"  # With no bound, they do the model no harm.
    dataset = load_dataset(**{**keys, "rated_labels": _RATED_LABELS.get(criterion, ())})
    train = int(dataset.is_train.sum())
    run.say(
        f"{dataset.name}: {train:,} training rows, {len(dataset.row) - train:,} test rows, "
        f"{dataset.features.shape[1]:,} features, {len(dataset.group_names)} groups."
    )
    run.show_table(["column", "read as", "details"], dataset.columns_read)
    for note in dataset.notes:
        run.say(note)
    return dataset


def _read_as_the_resumed_run_did(run: Run) -> None:
    """A checkpoint that records no `data.detect` was trained with no detection, and on every group."""
    if run.config.trainer.resume is None:
        return
    saved = sorted(Path(str(run.config.trainer.resume)).expanduser().glob("checkpoints/*.pt"))
    recipe = read_checkpoint(saved[0])["recipe"] if saved else {"data.detect": True}
    if not recipe.get("data.detect", False):
        run.config.data.detect = False
        run.config.data.small_groups = recipe.get("data.small_groups", "keep")


def read_bound(run: Run) -> Bound | None:
    keys = run.section("fairness")
    return None if keys["name"] is None else make_bound(keys["name"], keys["bound"], "fairness.bound")


def make_bound(criterion: str, value: object, key: str) -> Bound:
    wanted = f"from 0 to 1, such as {0.8 if criterion == 'disparate_impact' else 0.05}"
    return Bound(criterion, check_number(key, value, wanted, lambda bound: 0 <= bound <= 1))


def read_hidden(run: Run) -> list[int]:
    hidden = run.section("model")["hidden"]
    if not isinstance(hidden, list):
        raise InputError(f"model.hidden={hidden} must be a list of layer sizes, such as [64,32].")
    return [check_count("model.hidden", size) for size in hidden]


def new_model(run: Run, dataset: Dataset) -> nn.Module:
    """The same weights at each call, so that the models of one run differ only by their bounds."""
    seed_everything(run.seed)
    return mlp(dataset.features.shape[1], read_hidden(run), 1)
