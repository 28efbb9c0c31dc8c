"""A classifier on its training rows, as a function of one flat vector of weights."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._distributed import is_sharded
from ..constraints.base import nearest_stored_point
from ..constraints.precision import widen
from ._rows import Floats, Integers, as_logits


class Network:
    def __init__(
        self,
        model: Callable[[Any], Tensor],
        inputs: Tensor,
        groups: Sequence[dict[str, Any]],
        batch_size: int,
    ) -> None:
        self._model, self._inputs, self._batch_size = model, inputs, batch_size
        self.params = [param for group in groups for param in group["params"] if param.requires_grad]
        self._sets = [g.get("constraint") for g in groups for param in g["params"] if param.requires_grad]
        if any(map(is_sharded, self.params)):
            raise ValueError(
                "enforce needs whole parameters. Load the weights into an unsharded model, and call it on a "
                "new RateConstraint over that model's optimizer."
            )

    @torch.no_grad()
    def logits(self) -> Floats:
        parts = [self._forward(batch) for batch in self._inputs.split(self._batch_size)]
        return torch.cat(parts).cpu().double().numpy()

    @torch.enable_grad()
    def gradient(self, rows: Integers) -> Tensor:
        """Of the mean logit of these rows."""
        total = torch.zeros_like(self.weights())
        for part in np.array_split(rows, -(-len(rows) // self._batch_size)):
            logit = self._forward(self._inputs[torch.from_numpy(part)]).sum() / len(rows)
            if logit.requires_grad:
                grads = torch.autograd.grad(logit, self.params, materialize_grads=True)
                total += self._flatten([grad.to_dense() for grad in grads])
        return total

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
        return as_logits(self._model(batch.to(self.params[0].device)), len(batch))

    def _flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([widen(t.detach()).reshape(-1).to(self.params[0].device) for t in tensors])
