"""Training a classifier on a table, with or without a bound."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_localmo._tabular.fitting.finishing import Finisher, group_names, rate_constraint
from torch_localmo._tabular.fitting.plan import default_steps, digest, hold_out
from torch_localmo._tabular.reporting.verdict import accuracy_warnings
from torch_localmo._training.checkpoint import read_checkpoint
from torch_localmo._training.shards import whole
from torch_localmo.fairness import Certificate

from ..errors import InputError, RunError, check_number
from ..run import Run
from ..tables import Bound, Classifier, Dataset, Metrics, Predictions, evaluate
from ..training import Settings, Training, make_method, weight_groups
from .inputs import new_model


@dataclass(frozen=True, eq=False)
class Fitted:
    classifier: Classifier
    predictions: Predictions
    metrics: dict[str, Metrics]  # By split
    warnings: list[str]
    certificate: Certificate | None = None  # Only under fairness.confidence

    def accuracy(self, split: str) -> float | None:
        estimate = self.metrics[split].overall.accuracy if split in self.metrics else None
        return None if estimate is None else estimate.value

    def gap(self, split: str, criterion: str) -> float | None:
        estimate = self.metrics[split].gaps[criterion] if split in self.metrics else None
        return None if estimate is None else estimate.value

    def summary(self, criterion: str) -> dict[str, float | None]:
        return {
            "train_accuracy": self.accuracy("train"),
            "test_accuracy": self.accuracy("test"),
            "train_gap": self.gap("train", criterion),
            "test_gap": self.gap("test", criterion),
        }

    def certification(self) -> dict[str, Any]:
        """For metrics.json. Both are None unless a certificate was asked for."""
        if self.certificate is None:
            return {"certified": None, "certificate": None}
        record = asdict(self.certificate)
        gap = None if math.isnan(record["gap"]) else record["gap"]
        return {"certified": self.certificate.certified, "certificate": {**record, "gap": gap}}

    def details(self) -> dict[str, Any]:
        return {split: asdict(metrics) for split, metrics in self.metrics.items()}


def read_held_out_share(run: Run) -> float:
    share = run.section("fairness")["held_out"]
    return check_number("fairness.held_out", share, "from 0 to 0.5, such as 0.125", lambda s: 0 <= s <= 0.5)


def read_confidence(run: Run, dataset: Dataset, bound: Bound | None) -> float | None:
    if (value := run.section("fairness")["confidence"]) is None:
        return None
    if bound is None:
        raise InputError("fairness.confidence needs a bound to certify. Set fairness to a criterion.")
    if dataset.is_train.all():
        raise InputError("fairness.confidence needs test rows to certify on. Raise data.test_fraction.")
    return check_number(
        "fairness.confidence", value, "from 0.5 to under 1, such as 0.95", lambda c: 0.5 <= c < 1
    )


def fit(
    run: Run, dataset: Dataset, bound: Bound | None, name: str, confidence: float | None = None
) -> Fitted:
    """Train the run's model. The result meets `bound` on the training rows, or this raises `RunError`."""
    model, finisher = train(run, dataset, bound, name)
    caught, certificate = [], None
    if bound is not None and finisher is not None:
        caught = finisher.enforce(bound)
        certificate = None if confidence is None else finisher.certify(bound, confidence)
    classifier = Classifier.of(dataset, model)
    predictions = Predictions.of(dataset, classifier.logits(dataset.features))
    metrics = evaluate(predictions)
    if bound is not None and not bound.is_met(metrics["train"]):
        raise RunError(f"The model misses the {bound.criterion} bound of {bound.value:g}. Loosen the bound.")
    return Fitted(classifier, predictions, metrics, caught + accuracy_warnings(dataset, metrics), certificate)


def _read_plan(run: Run, dataset: Dataset) -> tuple[int, float]:
    """The steps that `trainer.steps=null` stands for, and the share of rows to hold out."""
    resume = run.section("trainer")["resume"]
    saved = [] if resume is None else sorted(Path(str(resume)).expanduser().glob("checkpoints/*.pt"))
    if not saved:
        return default_steps(int(dataset.is_train.sum())), read_held_out_share(run)
    # A run goes on as it began. One that records neither had 1,000 steps, and trained on every row.
    recipe = read_checkpoint(saved[0])["recipe"]
    if recipe.get("fairness.held_out", 0.0) == 0:
        run.config.fairness.held_out = 0.0
    return recipe.get("default steps", 1000), read_held_out_share(run)


def train(
    run: Run, dataset: Dataset, bound: Bound | None, name: str | None
) -> tuple[nn.Module, Finisher | None]:
    """The trained model and, under a bound, what finishes it. With no name, nothing is logged or saved."""
    keys, (steps, share) = run.section("trainer"), _read_plan(run, dataset)
    keys["steps"] = steps if keys["steps"] is None else keys["steps"]
    keys["progress"] = keys["progress"] and name is not None
    settings = Settings(**keys)
    training = Training(
        new_model(run, dataset),
        lambda model: make_method(
            run.section("optimizer"), weight_groups(model, run.section("constraint")), settings.steps
        ),
        settings,
        device=run.device,
        seed=run.seed,
        name=name or "",
        folder=run.folder if name else None,
        recipe={**run.recipe, "table": digest(dataset), "default steps": steps},
    )
    optimizer = training.method.optimizer
    fairness = None if bound is None else rate_constraint(optimizer, dataset, bound)
    features, labels = dataset.features[dataset.is_train], dataset.labels[dataset.is_train]
    held_out = hold_out(labels, dataset.groups[dataset.is_train], 0.0 if bound is None else share, run.seed)
    features, labels = features.to(run.device), labels.to(run.device)
    groups, fitted = group_names(dataset, dataset.is_train), torch.where(~held_out)[0].to(run.device)

    def loss(model: nn.Module, places: Tensor) -> Tensor:
        rows = fitted[places]
        logits = model(features[rows]).squeeze(1).float()
        mean = binary_cross_entropy_with_logits(logits, labels[rows])
        return (
            mean
            if fairness is None
            else mean + fairness.penalty(logits, groups[rows.cpu().numpy()], labels[rows])
        )

    def measure(model: nn.Module) -> dict[str, float]:
        logits = model(features).squeeze(1)
        measured = {
            "loss": float(binary_cross_entropy_with_logits(logits, labels)),
            "accuracy": float(((logits > 0) == labels).float().mean()),
        }
        return measured if fairness is None else {**measured, "gap": fairness.gap(logits)}

    training.run(loss, len(fitted), measure)
    # A plain copy on the CPU, however the model was spread.
    model = new_model(run, dataset)
    model.load_state_dict({key: whole(value) for key, value in training.model.state_dict().items()})
    if fairness is None:
        return model, None
    multipliers = optimizer.param_groups[0]["rate_constraint"]
    return model, Finisher(model, dataset, run.section("constraint"), multipliers, held_out)
