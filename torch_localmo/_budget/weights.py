"""An optimizer's trained weights as one flat vector, for moving them after training."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor

from .._optimizer.ranks.shards import is_sharded
from ..constraints._numerics.precision import widen
from ..constraints.storing import nearest_stored_point
from .host import device_of, is_in_train_mode, trained_params


@contextmanager
def without_cudnn() -> Iterator[None]:
    """cuDNN refuses to differentiate a recurrent layer in evaluation mode. torch's own kernels do it."""
    enabled = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = enabled


def full_precision(tensor: Tensor) -> AbstractContextManager[object]:
    """Under the caller's autocast, our own products would be taken in 16 bits."""
    kind = tensor.device.type
    is_on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()


class Weights:
    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self._optimizer = optimizer
        self.params, self.device = trained_params(optimizer), device_of(optimizer)
        groups = optimizer.param_groups
        self._sets = [g.get("constraint") for g in groups for param in g["params"] if param.requires_grad]
        if any(map(is_sharded, self.params)):
            raise ValueError(
                "A Budget, and a RateConstraint's enforce and certify, need whole parameters. "
                "Train a Budget under DDP. To enforce or certify, load the weights into an unsharded model "
                "with a new optimizer."
            )

    def read(self) -> Tensor:
        return self.flatten(self.params)

    @torch.no_grad()
    def move_to(self, weights: Tensor, *, project: bool = True) -> None:
        """Take the nearest weights that lie in the groups' sets."""
        for param, part, constraint in zip(
            map(_real, self.params), self.split(weights), self._sets, strict=True
        ):
            param.copy_(part.view(param.shape))
            if project and constraint is not None:
                with full_precision(param):
                    param.copy_(nearest_stored_point(constraint, param))
        torch.clear_autocast_cache()  # The caller's autocast would go on using its copies of the old weights.

    def gradient(
        self, outputs: Tensor, shares: Tensor | None = None, *, retain_graph: bool = False
    ) -> Tensor:
        """Of the sum of the outputs, each times its share. No parameter's `grad` changes."""
        grads = torch.autograd.grad(outputs, self.params, shares, retain_graph, materialize_grads=True)
        return self.flatten([grad.to_dense() for grad in grads])

    def split(self, flat: Tensor) -> Sequence[Tensor]:
        return flat.split([_real(param).numel() for param in self.params])  # type: ignore[no-any-return]

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([widen(_real(t.detach())).reshape(-1).to(self.device) for t in tensors])

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """Put in the optimizer's average, if it keeps one. On any error, leave everything as it was."""
        last = self.read()
        was_training = is_in_train_mode(self._optimizer)
        getattr(self._optimizer, "eval", lambda: None)()
        start = self.read()
        torch.clear_autocast_cache()
        try:
            yield
        except BaseException:
            self.move_to(start, project=False)
            if was_training and not is_in_train_mode(self._optimizer):
                self._optimizer.train()  # type: ignore[attr-defined]
                self.move_to(last, project=False)  # Schedule-free optimizers return only up to rounding.
            raise


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
