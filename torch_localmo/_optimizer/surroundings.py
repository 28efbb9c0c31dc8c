"""Finding what a script has built around the optimizer, of which torch tells an optimizer nothing."""

import gc
import weakref
from collections.abc import Sequence
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.optim import Optimizer

Found = TypeVar("Found")
Module = TypeVar("Module", bound=nn.Module)


def live_instances(kind: type[Found]) -> list[Found]:
    """Every object of this class. It takes about a tenth of a second, so ask once."""
    kinds = [kind]
    for known in kinds:
        kinds += type.__subclasses__(known)
    # `isinstance` would wake up lazy and deprecated objects, by asking for their `__class__`.
    identities = set(map(id, kinds))
    return [found for found in gc.get_objects() if id(type(found)) in identities]


def modules_around(params: Sequence[Tensor], kind: type[Module]) -> list[Module]:
    """The modules of this class that hold any of the parameters."""
    own = set(map(id, params))
    built = [module for module in live_instances(kind) if "_modules" in vars(module)]
    return [module for module in built if not own.isdisjoint(map(id, module.parameters()))]


class Rivals:
    """Watches the weights that other optimizers train."""

    def __init__(self) -> None:
        self._weights: list[weakref.ref[Tensor]] | None = None
        self._versions: list[int] = []

    def have_moved(self, groups: Sequence[dict[str, Any]]) -> bool:
        """Whether any has changed since the last call. `groups` are our own."""
        if is_first := self._weights is None:
            own = {id(param) for group in groups for param in group["params"]}
            others = (g for one in live_instances(Optimizer) for g in vars(one).get("param_groups", ()))
            self._weights = [weakref.ref(p) for g in others for p in g["params"] if id(p) not in own]
        before = self._versions
        self._versions = [-1 if (weight := found()) is None else weight._version for found in self._weights]
        return not is_first and any(now > then for now, then in zip(self._versions, before, strict=True))
