"""A rate constraint's state, kept as plain data in the optimizer's first parameter group."""

from typing import Any, NamedTuple

import numpy as np
import torch

from .._budget.host import check_version
from ._prices import Prices
from ._rates import Rates
from ._sampling import Draws

FORMAT_VERSION = 1
_KEY = "rate_constraint"


class State(NamedTuple):
    prices: Prices
    draws: Draws


class Store:
    """Reads and writes the state where `optimizer.state_dict()` finds it."""

    def __init__(self, optimizer: torch.optim.Optimizer, rates: Rates) -> None:
        self._optimizer, self._rates = optimizer, rates
        self._saved: dict[str, Any] | None = None
        self._state = self._parse(None)
        self.write(self.read())

    def read(self) -> State:
        saved = self._optimizer.param_groups[0].get(_KEY)
        if saved is not self._saved:  # `load_state_dict` has replaced it.
            self._state, self._saved = self._parse(saved), saved
        return self._state

    def write(self, state: State) -> None:
        self._state = state
        self._saved = self._optimizer.param_groups[0][_KEY] = {
            "format_version": FORMAT_VERSION,
            "criterion": self._rates.criterion,
            "cells": list(self._rates.names),
            **{name: values.tolist() for part in state for name, values in part._asdict().items()},
        }

    def _parse(self, saved: dict[str, Any] | None) -> State:
        prices, draws = Prices.zero(self._rates), Draws.zero(self._rates)
        if saved is None:
            return State(prices, draws)
        check_version(saved, FORMAT_VERSION, "rate constraint")
        # The totals over the run are optional. A state without them counts from here on.
        saved = {"paid": prices.paid, **draws._asdict(), **saved}
        ours = self._rates.criterion, self._rates.names, len(draws.drawn)
        if (saved["criterion"], list(saved["cells"]), len(saved["drawn"])) != ours:
            raise ValueError(
                f"The optimizer holds the state of another rate constraint, {saved['criterion']} on "
                f"{len(saved['cells'])} rates. An optimizer takes one: build it as before, or start a new "
                "optimizer. For several attributes, give groups a column for each."
            )
        return State(
            Prices(*(np.array(saved[name]) for name in Prices._fields)),
            Draws(*(np.array(saved[name]) for name in Draws._fields)),
        )
