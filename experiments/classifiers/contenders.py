"""The ways to train a fair classifier that `experiment=peers` compares, each through its own library."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import cooper
import numpy as np
import torch
from fairlearn.reductions import DemographicParity, EqualizedOdds, ExponentiatedGradient
from fairret.loss import NormLoss
from fairret.statistic import FalsePositiveRate, PositiveRate, TruePositiveRate
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import one_hot

from torch_localmo.fairness import RateConstraint

from ..models import mlp
from ..training import make_method, warmup_cosine, weight_groups
from ..training.batches import Batches

# From features to decisions.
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
    knob: float | None = None  # The method's own setting


@dataclass(frozen=True)
class Rows:
    features: Tensor
    labels: Tensor
    groups: Tensor

    def __getitem__(self, rows: Tensor) -> "Rows":
        return Rows(self.features[rows], self.labels[rows], self.groups[rows])

    def batches(self, trial: Trial) -> Iterator["Rows"]:
        order = Batches(len(self.labels), trial.batch_size, trial.seed)
        return (self[order[step]] for step in range(trial.steps))

    def cells(self, criterion: str | None) -> Tensor:
        """Masks of shape (rates, 2 groups, rows), for the rates that the criterion compares."""
        members = one_hot(self.groups, 2).T.float()
        if criterion == "equalized_odds":
            return torch.stack([members * self.labels, members * (1 - self.labels)])
        return members[None]


def train_localmo(trial: Trial, rows: Rows) -> Decide:
    model = _new_model(trial, rows.features)
    method = make_method(trial.optimizer, weight_groups(model, trial.constraint), trial.steps)
    scaler, fairness = torch.amp.GradScaler("cpu", enabled=False), None
    if trial.criterion is not None and trial.bound is not None:
        fairness = RateConstraint(method.optimizer, trial.criterion, trial.bound, rows.groups, rows.labels)
    for batch in rows.batches(trial):
        logits = model(batch.features).squeeze(1)
        loss = cross_entropy(logits, batch.labels)
        if fairness is not None:
            loss = loss + fairness.penalty(logits, batch.groups, batch.labels)
        method.optimizer.zero_grad()
        loss.backward()
        method.step(loss, scaler)
    if fairness is not None:
        fairness.enforce(model, rows.features)
    return _decide(model)


def train_adam(trial: Trial, rows: Rows) -> Decide:
    return _minimise(trial, rows, lambda logits, batch: cross_entropy(logits, batch.labels))


def train_fairret(trial: Trial, rows: Rows) -> Decide:
    """The knob is the strength of the regulariser. fairret takes no bound."""
    odds = trial.criterion == "equalized_odds"
    terms = [NormLoss(rate()) for rate in ([TruePositiveRate, FalsePositiveRate] if odds else [PositiveRate])]

    def loss(logits: Tensor, batch: Rows) -> Tensor:
        arguments = [logits[:, None], one_hot(batch.groups, 2).float(), *[batch.labels[:, None]] * odds]
        unfairness = torch.stack([term(*arguments) for term in terms]).sum()
        return cross_entropy(logits, batch.labels) + (trial.knob or 0.0) * unfairness

    return _minimise(trial, rows, loss)


def train_cooper(trial: Trial, rows: Rows) -> Decide:
    """The knob is the dual learning rate. Hard decisions drive the multipliers, as proxy constraints."""
    model = _new_model(trial, rows.features)

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            multiplier = cooper.multipliers.DenseMultiplier(
                num_constraints=2 * len(rows.cells(trial.criterion))
            )
            self.rates = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

        def compute_cmp_state(self, batch: Rows) -> Any:
            logits, cells = model(batch.features).squeeze(1), batch.cells(trial.criterion)
            contrasts = (cells / cells.sum(2, keepdim=True).clamp_min(1)).diff(dim=1).squeeze(1)
            contrasts = torch.cat([contrasts, -contrasts])
            state = cooper.ConstraintState(
                violation=contrasts @ logits.sigmoid() - trial.bound,
                strict_violation=contrasts @ (logits > 0).float() - trial.bound,
            )
            loss = cross_entropy(logits, batch.labels)
            return cooper.CMPState(loss=loss, observed_constraints={self.rates: state})

    problem, primal = Problem(), torch.optim.AdamW(model.parameters(), **trial.optimizer)
    dual = torch.optim.SGD(problem.dual_parameters(), lr=trial.knob or 0.0, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(problem, primal, dual)
    schedule = warmup_cosine(primal, trial.steps)
    for batch in rows.batches(trial):
        optimizer.roll(compute_cmp_state_kwargs={"batch": batch})
        schedule.step()
    return _decide(model)


def train_fairlearn_logistic(trial: Trial, rows: Rows) -> Decide:
    """The knob is the inverse of the penalty on the weights."""
    return _reduce(trial, rows, LogisticRegression(C=trial.knob, solver="newton-cholesky"))


def train_fairlearn_network(trial: Trial, rows: Rows) -> Decide:
    return _reduce(trial, rows, _WeightedNetwork(trial))


TRAINERS: dict[str, Callable[[Trial, Rows], Decide]] = {
    "localmo": train_localmo,
    "adam": train_adam,
    "cooper": train_cooper,
    "fairret": train_fairret,
    "fairlearn_network": train_fairlearn_network,
    "fairlearn_logistic": train_fairlearn_logistic,
}


def _reduce(trial: Trial, rows: Rows, estimator: object) -> Decide:
    # fairlearn bounds each group's distance from the overall rate: the gap times the other group's share.
    sizes = rows.cells(trial.criterion).sum(2)
    share = float((sizes.amax(1) / sizes.sum(1)).min())
    moment = EqualizedOdds if trial.criterion == "equalized_odds" else DemographicParity
    mixture = ExponentiatedGradient(estimator, moment(difference_bound=share * (trial.bound or 0.0)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of the solver's conditioning, at each of dozens of fits.
        mixture.fit(rows.features.numpy(), rows.labels.int().numpy(), sensitive_features=rows.groups.numpy())
    return lambda features: torch.as_tensor(mixture.predict(features.numpy(), random_state=trial.seed)) > 0


class _WeightedNetwork:
    """The other methods' network, as the estimator that fairlearn calls."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial

    def fit(self, features: Any, labels: Any, sample_weight: Any) -> None:
        x, y, weights = (torch.tensor(np.asarray(a, np.float32)) for a in (features, labels, sample_weight))
        self._decide = _minimise(
            self._trial,
            Rows(x, torch.stack([y, weights], dim=1), y),
            lambda logits, batch: cross_entropy(logits, batch.labels[:, 0], weight=batch.labels[:, 1]),
        )

    def predict(self, features: Any) -> Any:
        return self._decide(torch.tensor(np.asarray(features, np.float32))).int().numpy()


def _minimise(trial: Trial, rows: Rows, loss: Callable[[Tensor, Rows], Tensor]) -> Decide:
    model = _new_model(trial, rows.features)
    optimizer = torch.optim.AdamW(model.parameters(), **trial.optimizer)
    schedule = warmup_cosine(optimizer, trial.steps)
    for batch in rows.batches(trial):
        optimizer.zero_grad()
        loss(model(batch.features).squeeze(1), batch).backward()
        optimizer.step()
        schedule.step()
    return _decide(model)


def _new_model(trial: Trial, features: Tensor) -> nn.Module:
    torch.manual_seed(trial.seed)
    return mlp(features.shape[1], trial.hidden, 1)


def _decide(model: nn.Module) -> Decide:
    return lambda features: model(features).detach().squeeze(1) > 0
