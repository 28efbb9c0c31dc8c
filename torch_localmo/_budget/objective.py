"""Making sure that LocalLMO sees the loss with its penalties.

LocalLMO sizes its steps by how the loss falls. While a budget pulls against the loss, the loss alone does
not fall, so the steps would shrink just when the budget needs them. `loss + penalty` does fall. A script that
calls `backward` on that sum and passes `step` the plain loss gets the penalties added here.
"""

import math
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor
from torch.optim import Optimizer


class Ledger:
    """What all budgets of one optimizer share."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.unnamed = 0
        self._losses: dict[str, list[Tensor]] = {}
        self._penalties: list[Tensor] = []
        optimizer.register_step_pre_hook(self._complete_loss)
        optimizer.register_step_post_hook(self._clear)

    def add(self, budget: str, loss: Tensor, penalty: Tensor) -> None:
        self._losses.setdefault(budget, []).append(
            loss.detach().clone()
        )  # The caller may add to it in place.
        self._penalties.append(penalty.detach().clone())

    def _complete_loss(
        self, _: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
        given = kwargs.get("loss")
        is_number = isinstance(given, float) or (isinstance(given, Tensor) and given.numel() == 1)
        if not self._losses or not is_number:
            return None
        number = given.item() if isinstance(given, Tensor) else given
        losses = next(iter(self._losses.values()))
        plain = sum(map(float, losses))
        for share in 1, 1 / len(losses):  # The sum or the mean over microbatches
            if math.isclose(number, share * plain, rel_tol=1e-6):
                return args, {**kwargs, "loss": given + share * sum(map(float, self._penalties))}
        return None

    def _clear(self, *_: object) -> None:
        self._losses.clear()
        self._penalties.clear()


_LEDGERS = WeakKeyDictionary[Optimizer, Ledger]()


def ledger_of(optimizer: Optimizer) -> Ledger:
    if optimizer not in _LEDGERS:
        _LEDGERS[optimizer] = Ledger(optimizer)
    return _LEDGERS[optimizer]
