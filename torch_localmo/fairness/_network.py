"""A classifier on a set of rows, as a function of one flat vector of weights."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._optimizer.ranks.shards import is_sharded
from ..constraints._numerics.precision import widen
from ..constraints.storing import nearest_stored_point
from ._rows import Floats, Integers, as_logits

_PROBES = 16
_PROBE_ROWS = 1024
_FLOOR = 0.01  # Of the mean effect, so that a weight with none does not run away


@contextmanager
def evaluating(model: object) -> Iterator[None]:
    """Put a module in evaluation mode, and give each of its parts its own mode back afterwards."""
    modes = {module: module.training for module in model.modules()} if isinstance(model, nn.Module) else {}
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


@contextmanager
def _without_cudnn() -> Iterator[None]:
    """cuDNN refuses to differentiate a recurrent layer in evaluation mode. torch's own kernels do it."""
    enabled = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = enabled


class Network:
    def __init__(
        self,
        model: Callable[[Any], Tensor],
        inputs: Tensor,
        groups: Sequence[dict[str, Any]],
        batch_size: int,
    ) -> None:
        self._model = model.module if isinstance(model, DistributedDataParallel) else model
        self._inputs, self._batch_size = inputs, batch_size
        self.params = [param for group in groups for param in group["params"] if param.requires_grad]
        self._device = groups[0]["params"][0].device
        self._sets = [g.get("constraint") for g in groups for param in g["params"] if param.requires_grad]
        if any(map(is_sharded, self.params)):
            raise ValueError(
                "enforce and certify need whole parameters. Load the weights into an unsharded model, and "
                "call them on a new RateConstraint over that model's optimizer."
            )

    @torch.no_grad()
    def logits(self) -> Floats:
        parts = [self._forward(batch) for batch in self._inputs.split(self._batch_size)]
        return torch.cat(parts).cpu().double().numpy()

    @torch.enable_grad()
    @_without_cudnn()
    def gradient(self, rows: Integers, shares: Floats | None = None) -> Tensor:
        """Of the mean logit of these rows, or of their sum with the given shares."""
        shares = np.full(len(rows), 1 / len(rows)) if shares is None else shares
        total = torch.zeros_like(self.weights())
        for start in range(0, len(rows), self._batch_size):
            part = slice(start, start + self._batch_size)
            logits = self._forward(self._inputs[torch.from_numpy(rows[part]).to(self._inputs.device)])
            if logits.requires_grad:
                weights = torch.from_numpy(shares[part]).to(logits)
                grads = torch.autograd.grad(logits, self.params, weights, materialize_grads=True)
                total += self._flatten([grad.to_dense() for grad in grads])
        return total

    def mobility(self) -> Tensor:
        """The inverse of each weight's mean squared effect on the logits, from random signs."""
        random, rows = np.random.default_rng(0), len(self._inputs)
        effect = torch.zeros_like(self.weights())
        for _ in range(_PROBES):
            sample = random.permutation(rows)[:_PROBE_ROWS]
            effect += self.gradient(sample, random.choice([-1.0, 1.0], len(sample))).square()
        return 1 / (effect / effect.mean().clamp_min(1e-30) + _FLOOR)

    def weights(self) -> Tensor:
        return self._flatten(self.params)

    @torch.no_grad()
    def move_to(self, weights: Tensor, *, project: bool = True) -> None:
        """Take the nearest weights that lie in the groups' sets."""
        parts = weights.split([param.numel() for param in self.params])
        for param, part, constraint in zip(self.params, parts, self._sets, strict=True):
            param.copy_(part.view(param.shape))
            if project and constraint is not None:
                param.copy_(nearest_stored_point(constraint, param))

    def _forward(self, batch: Tensor) -> Tensor:
        return as_logits(self._model(batch.to(self._device)), len(batch))

    def _flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([widen(t.detach()).reshape(-1).to(self._device) for t in tensors])
