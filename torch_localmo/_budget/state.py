"""The budgets' state, kept as plain data in the optimizer's first parameter group."""

from typing import Any

import numpy as np
from torch.optim import Optimizer

from .host import check_version
from .prices import Prices

FORMAT_VERSION = 1
_KEY = "budgets"


def saved_budgets(optimizer: Optimizer) -> dict[str, dict[str, list[float]]]:
    saved: dict[str, Any] | None = optimizer.param_groups[0].get(_KEY)
    if saved is None:
        return {}
    check_version(saved, FORMAT_VERSION, "budget")
    return dict(saved["by_name"])


def as_prices(saved: dict[str, list[float]]) -> Prices:
    return Prices(*np.array([saved[field] for field in Prices._fields], float))


def read_prices(optimizer: Optimizer, name: str) -> Prices:
    """They are empty until the budget has seen how many values it has."""
    saved = saved_budgets(optimizer).get(name)
    return Prices.zero(0) if saved is None else as_prices(saved)


def write_prices(optimizer: Optimizer, name: str, prices: Prices, limits: list[float]) -> None:
    """Nothing is changed in place, since a `state_dict` that was taken earlier shares it."""
    own = {"limit": limits, **{field: values.tolist() for field, values in prices._asdict().items()}}
    by_name = {**saved_budgets(optimizer), name: own}
    optimizer.param_groups[0][_KEY] = {"format_version": FORMAT_VERSION, "by_name": by_name}
