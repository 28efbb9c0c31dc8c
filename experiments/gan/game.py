"""Training one GAN."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrizations import spectral_norm

from torch_localmo import Constraint, LinfBall, LocalLMO, SpectralBall, lipschitz_bound, param_groups

from ..models import mlp
from ..run import seed_everything
from .targets import sliced_distance

CRITICS = {"free": "Free", "linf": "ℓ∞ ball", "spectral": "Spectral ball"}
OPTIMIZERS = {"localmo": "LocalLMO", "localmo_fixed": "LocalLMO, polyak=False", "adam": "Adam"}
_NOISE, _MEASURED, _EVALUATIONS = 8, 2000, 40


class Outcome(NamedTuple):
    distances: dict[int, float]  # After so many steps
    lipschitz_bound: float  # Of the last critic
    fixed_from: dict[str, int | None]  # Each player's first step at a fixed rate

    @property
    def distance(self) -> float:
        """A GAN circles its target, so this is the mean over the run's second half."""
        distances = list(self.distances.values())
        return fmean(distances[len(distances) // 2 :])


@dataclass(frozen=True)
class Game:
    """What all runs share. With no `lr`, each optimizer has its default."""

    target: Callable[[int], Tensor]
    steps: int = 2000
    batch_size: int = 128
    width: int = 64
    clip: float = 0.1
    lr: float | None = None
    beta1: float = 0.5
    device: torch.device | str = "cpu"

    def play(self, kind: str, optimizer: str, seed: int) -> Outcome:
        """Train with the critic of this `kind`, by one step of each player in turn."""
        seed_everything(seed)
        generator = mlp(_NOISE, [self.width] * 2, 2).to(self.device)
        critic = mlp(2, [self.width] * 2, 1).to(self.device)
        held_out, held_noise = self.target(_MEASURED).to(self.device), self._noise(_MEASURED)
        ball = {"free": None, "linf": LinfBall(self.clip), "spectral": SpectralBall(1.0)}[kind]
        players = {
            "critic": _Player(critic, ball, optimizer, self._options()),
            "generator": _Player(generator, None, optimizer, self._options()),
        }
        # The free critic is a classifier. The bounded ones estimate the Wasserstein distance.
        cost = F.softplus if ball is None else nn.Identity()
        distances = {}
        for step in range(1, self.steps + 1):
            real, fake = self.target(self.batch_size).to(self.device), generator(self._noise(self.batch_size))
            real_scores, fake_scores = critic(torch.cat([real, fake.detach()])).chunk(2)
            players["critic"].descend((cost(-real_scores) + cost(fake_scores)).mean())
            players["generator"].descend(cost(-critic(fake)).mean())
            if step % max(1, self.steps // _EVALUATIONS) == 0 or step == self.steps:
                distances[step] = sliced_distance(generator(held_noise).detach(), held_out)
        fixed_from = {name: player.fixed_from for name, player in players.items()}
        return Outcome(distances, lipschitz_bound(critic.eval()), fixed_from)

    def _noise(self, count: int) -> Tensor:
        return torch.randn(count, _NOISE).to(self.device)

    def _options(self) -> dict[str, Any]:
        return {"betas": (self.beta1, 0.999), **({} if self.lr is None else {"lr": self.lr})}


class _Player:
    """A network and its optimizer. Adam keeps the ball as is usual: by clipping, or by `spectral_norm`."""

    def __init__(
        self, model: nn.Sequential, ball: Constraint | None, optimizer: str, options: dict[str, Any]
    ) -> None:
        self.fixed_from: int | None = None
        self._clipped: list[Tensor] = []
        self._ball = ball
        self._optimizer: torch.optim.Optimizer
        if optimizer != "adam":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Projecting on")
                groups = param_groups(model, {"*.weight": ball})
                self._optimizer = LocalLMO(groups, polyak=optimizer == "localmo", **options)
            return
        for layer in model:
            if isinstance(layer, nn.Linear) and isinstance(ball, SpectralBall):
                spectral_norm(layer)
            elif isinstance(layer, nn.Linear) and ball is not None:
                self._clipped.append(layer.weight)
        self._optimizer = torch.optim.Adam(model.parameters(), **options)
        self._clip()

    def descend(self, loss: Tensor) -> None:
        optimizer = self._optimizer
        optimizer.zero_grad()
        loss.backward(inputs=[param for group in optimizer.param_groups for param in group["params"]])
        if not isinstance(optimizer, LocalLMO):
            optimizer.step()
            self._clip()
            return
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "LocalLMO's loss")  # The results say when it came.
            optimizer.step(loss=loss)
        if self.fixed_from is None and (stats := optimizer.stats) is not None and not stats.polyak:
            self.fixed_from = stats.step

    @torch.no_grad()
    def _clip(self) -> None:
        for weight in self._clipped:
            assert self._ball is not None
            weight.copy_(self._ball.project(weight))
