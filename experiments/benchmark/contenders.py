"""The optimizers that the benchmark compares. Each baseline is the real library, followed by projection."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..training import Method, make_method
from ..training.methods import Groups

TUNED = "adam_tuned"
TITLES = {
    TUNED: "Tuned Adam",
    "localmo": "LocalLMO",
    "localmo_swapped": "LocalLMO in Adam's script",
    "adam": "Adam 1e-3",
    "prodigy": "Prodigy",
    "momo": "MoMo-Adam",
    "schedule_free": "Schedule-free",
}
# These take tuned Adam's rate and its schedule. The others run with their defaults.
SCHEDULED = (TUNED, "localmo_swapped")


def make_contender(name: str, groups: Groups, steps: int, rate: float | None, floor: float) -> Method:
    schedule = {"lr": rate, "schedule": "cosine"} if name in SCHEDULED else {}
    if name.startswith("localmo"):
        return make_method({"name": "localmo", **schedule}, groups, steps)
    if name.startswith("adam"):
        return make_method({"name": "adam", "weight_decay": 0.0, **schedule}, groups, steps)
    params = [param for group in groups for param in group["params"]]
    if name == "prodigy":
        from prodigyopt import Prodigy

        return Method(Prodigy(params), project=groups)
    if name == "momo":
        from momo import MomoAdam

        return _Momo(MomoAdam(params, lb=floor, use_fstar=True), project=groups)
    from schedulefree import AdamWScheduleFree

    optimizer = AdamWScheduleFree(params)
    optimizer.train()
    return _ScheduleFree(optimizer, project=groups)


class _Momo(Method):
    def _update(self, loss: Tensor, scaler: torch.amp.GradScaler) -> None:
        scaler.step(self.optimizer, loss=loss)


class _ScheduleFree(Method):
    """It hands over an average of a second sequence, `z`, so both are projected too."""

    optimizer: Any

    @torch.no_grad()
    def project(self) -> None:
        super().project()
        for param, constraint in self._sets:
            if (z := self.optimizer.state[param].get("z")) is not None:
                z.copy_(constraint.project(z))

    @contextmanager
    def final_weights(self) -> Iterator[None]:
        params = self.optimizer.param_groups[0]["params"]
        kept = [param.detach().clone() for param in params]
        self.optimizer.eval()
        super().project()
        yield
        self.optimizer.train()
        torch._foreach_copy_([param.detach() for param in params], kept)
