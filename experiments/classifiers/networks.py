"""One trial of `experiment=peers`, and the training of the network that all its methods share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import one_hot

from torch_localmo._tabular.fitting.plan import hold_out
from torch_localmo._training.batches import Batches
from torch_localmo.fairness import RateConstraint

from ..models import mlp
from ..training import make_method, warmup_cosine, weight_groups

# From features to decisions. No method is told the group of a row that it decides on.
Decide: TypeAlias = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Trial:
    """All that one run depends on. A method leaves as None what it does not use."""

    method: str
    table: str
    seed: int
    hidden: list[int]
    steps: int
    batch_size: int | None
    optimizer: dict[str, Any]
    constraint: dict[str, Any] | None = None
    criterion: str | None = None
    bound: float | None = None
    knob: Any = None  # The method's own setting
    held_out: float = 0.0


@dataclass(frozen=True)
class Rows:
    features: Tensor
    labels: Tensor
    groups: Tensor
    group_count: int

    def __getitem__(self, rows: Tensor) -> "Rows":
        return Rows(self.features[rows], self.labels[rows], self.groups[rows], self.group_count)

    def batches(self, trial: Trial) -> Iterator["Rows"]:
        order = Batches(len(self.labels), trial.batch_size, trial.seed)
        return (self[order[step]] for step in range(trial.steps))

    def members(self) -> Tensor:
        """Of shape (rows, groups)."""
        return one_hot(self.groups, self.group_count).float()

    def cells(self, criterion: str | None) -> Tensor:
        """Masks of shape (rates, groups, rows), for the rates that the criterion compares."""
        members = self.members().T
        if criterion == "equalized_odds":
            return torch.stack([members * self.labels, members * (1 - self.labels)])
        return members[None]


def train_localmo(trial: Trial, rows: Rows) -> Decide:
    """What the command does, without its logs and checkpoints."""
    model = new_network(trial, rows)
    method = make_method(trial.optimizer, weight_groups(model, trial.constraint), trial.steps)
    scaler, fairness = torch.amp.GradScaler("cpu", enabled=False), None
    if trial.criterion is not None and trial.bound is not None:
        fairness = RateConstraint(method.optimizer, trial.criterion, trial.bound, rows.groups, rows.labels)
    held_out = hold_out(rows.labels, rows.groups, trial.held_out, trial.seed)
    for batch in rows[~held_out].batches(trial):
        logits = model(batch.features).squeeze(1)
        loss = cross_entropy(logits, batch.labels)
        if fairness is not None:
            loss = loss + fairness.penalty(logits, batch.groups, batch.labels)
        method.optimizer.zero_grad()
        loss.backward()
        method.step(loss, scaler)
    if fairness is not None:
        fairness.enforce(model, rows.features, held_out=held_out if held_out.any() else None)
    return decider(model)


def train_adam(trial: Trial, rows: Rows) -> Decide:
    return decider(minimise(trial, rows, lambda logits, batch: cross_entropy(logits, batch.labels)))


def minimise(trial: Trial, rows: Rows, loss: Callable[[Tensor, Rows], Tensor], outputs: int = 1) -> nn.Module:
    """Train with AdamW. `loss` takes the network's output on a batch, and the batch."""
    model = new_network(trial, rows, outputs)
    optimizer = torch.optim.AdamW(model.parameters(), **trial.optimizer)
    schedule = warmup_cosine(optimizer, trial.steps)
    for batch in rows.batches(trial):
        optimizer.zero_grad()
        loss(model(batch.features).squeeze(1), batch).backward()
        optimizer.step()
        schedule.step()
    return model


def new_network(trial: Trial, rows: Rows, outputs: int = 1) -> nn.Module:
    torch.manual_seed(trial.seed)
    return mlp(rows.features.shape[1], trial.hidden, outputs)


def decider(model: nn.Module) -> Decide:
    return lambda features: model(features).detach().squeeze(1) > 0
