"""The `data.*`, `model.*` and `fairness.*` keys of a run."""

from torch import nn

from ..errors import InputError, check_count
from ..models import mlp
from ..run import Run, seed_everything
from ..tables import Bound, Dataset, load_dataset


def read_dataset(run: Run) -> Dataset:
    """Load the table, and tell the user how it was read."""
    keys = run.section("data")
    check_count("data.seed", keys.get("seed", 0), least=0)
    dataset = load_dataset(**keys)
    train = int(dataset.is_train.sum())
    run.say(
        f"{dataset.name}: {train:,} training rows, {len(dataset.row) - train:,} test rows, "
        f"{dataset.features.shape[1]:,} features, {len(dataset.group_names)} groups."
    )
    for note in dataset.notes:
        run.say(note)
    return dataset


def read_bound(run: Run) -> Bound | None:
    keys = run.section("fairness")
    return None if keys["name"] is None else make_bound(keys["name"], keys["bound"], "fairness.bound")


def make_bound(criterion: str, value: object, key: str) -> Bound:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        example = 0.8 if criterion == "disparate_impact" else 0.05
        raise InputError(f"{key}={value} must be a number from 0 to 1, such as {example}.")
    return Bound(criterion, float(value))


def read_hidden(run: Run) -> list[int]:
    hidden = run.section("model")["hidden"]
    if not isinstance(hidden, list):
        raise InputError(f"model.hidden={hidden} must be a list of layer sizes, such as [64,32].")
    return [check_count("model.hidden", size) for size in hidden]


def new_model(run: Run, dataset: Dataset) -> nn.Module:
    """The same weights at each call, so that the models of one run differ only by their bounds."""
    seed_everything(run.seed)
    return mlp(dataset.features.shape[1], read_hidden(run), 1)
