"""What an optimizer's budgets share: this step's penalties, and the limits that have been enforced.

LocalLMO sizes its steps by how the loss falls. While a budget pulls against the loss, the loss alone does
not fall, so the steps would shrink just when the budget needs them. `loss + penalty` does fall. A script that
calls `backward` on that sum and passes `step` the plain loss gets the penalties added here.
"""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from .measure import Measure

_ATTRIBUTE = "_budget_ledger"


class Ledger:
    def __init__(self, optimizer: Optimizer) -> None:
        self.unnamed = 0
        # What was enforced since the last step, so that a later `enforce` does not undo it in silence.
        self.enforced: dict[str, Measure] = {}
        self.rates_hold: Callable[[], bool] | None = None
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
        given: Any = kwargs.get("loss")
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
        self.enforced.clear()
        self.rates_hold = None


def find_ledger(optimizer: Optimizer) -> Ledger | None:
    return vars(optimizer).get(_ATTRIBUTE)


def ledger_of(optimizer: Optimizer) -> Ledger:
    ledger = vars(optimizer)[_ATTRIBUTE] = find_ledger(optimizer) or Ledger(optimizer)
    return ledger
