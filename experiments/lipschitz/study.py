"""Training one contender on one network, and certifying it."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, takewhile
from statistics import mean, median
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_localmo import LocalLMO, OperatorBall, certified_radius, margin_loss, param_groups

from ..errors import InputError
from ..run import Run, seed_everything
from ..training import Method, Settings, Training, make_method, weight_groups
from .contenders import CONTENDERS
from .networks import Network

_CERTIFIED_AT_ONCE = 250
# The steps of all contenders are timed in turns, so that a busy spell of the machine slows them alike.
_TIMED_TURNS, _STEPS_IN_A_TURN = 5, 6


class Rows(NamedTuple):
    images: Tensor
    labels: Tensor

    def radii(self, model: nn.Module) -> Tensor:
        batches = zip(
            self.images.split(_CERTIFIED_AT_ONCE), self.labels.split(_CERTIFIED_AT_ONCE), strict=True
        )
        return torch.cat([certified_radius(model, *batch) for batch in batches]).cpu()


def certified_accuracies(radii: Tensor, perturbations: Sequence[float]) -> list[float]:
    return [float((radii > size).double().mean()) for size in perturbations]


def _has_diverged(model: nn.Module) -> bool:
    return not all(param.isfinite().all() for param in model.parameters())


class Trial(NamedTuple):
    lr: float
    score: float  # The mean of the clean and certified accuracies on the validation rows
    model: nn.Sequential


@dataclass(frozen=True)
class Study:
    """What all trials on one network share."""

    run: Run
    settings: Settings
    network: Network
    loss_options: Mapping[str, float]
    perturbations: Sequence[float]  # From 0 on
    train: Rows
    validation: Rows

    def search(self, method: str, rates: Sequence[float]) -> list[Trial]:
        """From the middle of the rising `rates`, climb until both neighbours of a rate are worse."""
        if method == "localmo":
            return [self._trial(method, self.run.config.optimizer.lr)]
        trials: dict[int, Trial] = {}
        best = (len(rates) - 1) // 2
        while untried := {best - 1, best, best + 1}.intersection(range(len(rates))).difference(trials):
            trials |= {at: self._trial(method, rates[at]) for at in sorted(untried)}
            best = max(trials, key=lambda at: trials[at].score)
        return [trials[at] for at in sorted(trials)]

    def repeat(self, method: str, trials: Sequence[Trial], seeds: int) -> tuple[float, list[nn.Sequential]]:
        """The best rate at which no seed diverges, and each seed's network."""
        label = CONTENDERS[method].label
        for trial in sorted(trials, key=lambda trial: -trial.score):
            others = (self.trained(method, trial.lr, self.run.seed + more) for more in range(1, seeds))
            models = list(takewhile(lambda model: not _has_diverged(model), chain([trial.model], others)))
            if len(models) == seeds:
                return trial.lr, models
            self.run.say(f"{label} diverged on a seed at the rate {trial.lr:g}, which is passed over.")
        raise InputError(f"{label} diverged at every rate that was tried. Lower experiment.rates.")

    def trained(self, method: str, lr: float, seed: int) -> nn.Sequential:
        """The network in torch's own layers."""
        rate = "" if method == "localmo" else f"_lr{lr:g}"
        name = f"{self.network.name}_{method}{rate}_seed{seed}"
        training = self._training(method, lr, seed, name=name, folder=self.run.folder, recipe=self.run.recipe)
        training.run(self._loss, len(self.train.labels), self._accuracy)
        if isinstance(optimizer := training.method.optimizer, LocalLMO):
            optimizer.eval()
        return self.network.export(training.model.eval())

    def seconds_per_step(self, rates: Mapping[str, float]) -> dict[str, float]:
        """The median time of a whole training step, from the forward pass to the optimizer's."""
        short = replace(
            self, settings=replace(self.settings, steps=_STEPS_IN_A_TURN, resume=None, progress=False)
        )
        trainings = {
            method: short._training(method, lr, self.run.seed, self.settings.steps)
            for method, lr in rates.items()
        }
        times: dict[str, list[float]] = {method: [] for method in rates}
        for _ in range(1 + min(_TIMED_TURNS, self.settings.steps // _STEPS_IN_A_TURN)):
            for method, training in trainings.items():
                start = time.perf_counter()
                training.run(self._loss, len(self.train.labels))
                next(training.model.parameters()).sum().item()  # This waits for an accelerator.
                times[method].append((time.perf_counter() - start) / _STEPS_IN_A_TURN)
        return {method: median(turns[1:] or turns) for method, turns in times.items()}

    def _trial(self, method: str, lr: float) -> Trial:
        model = self.trained(method, lr, self.run.seed)
        if _has_diverged(model):
            return Trial(lr, 0.0, model)
        return Trial(lr, mean(certified_accuracies(self.validation.radii(model), self.perturbations)), model)

    def _training(
        self, method: str, lr: float, seed: int, steps: int | None = None, **output: Any
    ) -> Training:
        contender = CONTENDERS[method]
        tuned = {"name": contender.optimizer, "lr": lr, "schedule": "cosine"}
        optimizer = self.run.section("optimizer") if method == "localmo" else tuned

        def build(model: nn.Module) -> Method:
            ball = {"@layers": OperatorBall(1.0)}
            groups = param_groups(model, ball) if contender.in_ball else weight_groups(model, None)
            return make_method(optimizer, groups, steps or self.settings.steps)

        layers = contender.layers()
        seed_everything(seed)
        return Training(
            self.network.build(layers), build, self.settings, device=self.run.device, seed=seed, **output
        )

    def _loss(self, model: nn.Module, rows: Tensor) -> Tensor:
        margin, temperature = self.loss_options["margin"], self.loss_options["temperature"]
        return margin_loss(model(self.train.images[rows]), self.train.labels[rows], margin, temperature)

    def _accuracy(self, model: nn.Module) -> dict[str, float]:
        predictions = torch.cat(
            [model(part).argmax(1) for part in self.validation.images.split(_CERTIFIED_AT_ONCE)]
        )
        return {"accuracy": float((predictions == self.validation.labels).float().mean())}
