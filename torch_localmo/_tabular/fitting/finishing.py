"""From a trained network to the one that is saved: it meets the bound and, if asked, is certified."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ..._errors import InputError, RunError
from ..._optimizer import LocalLMO
from ..._training.methods import weight_groups
from ...constraints import Constraint
from ...fairness import BoundNotMetError, Certificate, RateConstraint
from ..bound import Bound
from ..dataset import Dataset

# The candidates for a certificate allow these shares of the bound's distance from the ideal.
_SHARES = (0.85, 0.7, 0.55, 0.4, 0.25, 0.1)


def group_names(dataset: Dataset, rows: Tensor) -> NDArray[np.object_] | None:
    """These rows' groups by name, so that the constraint's messages use the table's words."""
    if len(dataset.group_names) == 1:
        return None
    return np.asarray(np.array(dataset.group_names, object)[dataset.groups[rows].numpy()])


def rate_constraint(optimizer: torch.optim.Optimizer, dataset: Dataset, bound: Bound) -> RateConstraint:
    groups, labels = group_names(dataset, dataset.is_train), dataset.labels[dataset.is_train]
    try:
        return RateConstraint(optimizer, bound.criterion, bound.value, groups, labels)
    except ValueError as error:
        raise InputError(str(error)) from None


class Finisher:
    """Moves a network on the CPU, in place.

    Args:
        constraint: The set of each weight matrix, or the keys that describe it.
        multipliers: The rate constraint's state at the end of training.
        known: What is known of the training rows, as arguments of `RateConstraint.enforce`.
    """

    def __init__(
        self,
        network: nn.Module,
        dataset: Dataset,
        constraint: Constraint | Mapping[str, Any] | None,
        multipliers: Mapping[str, Any],
        known: Mapping[str, Any],
    ) -> None:
        self._network, self._dataset = network, dataset
        self._features, self._known = dataset.encoded[dataset.is_train], known
        # It takes no step: it only tells `enforce` the weights, their sets and the multipliers.
        self._optimizer = LocalLMO(weight_groups(network, constraint))
        self._optimizer.param_groups[0]["rate_constraint"] = multipliers

    def enforce(self, bound: Bound) -> list[str]:
        """Meet the bound and return the warnings, or raise `RunError`."""
        fairness = rate_constraint(self._optimizer, self._dataset, bound)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fairness.enforce(self._network, self._features, **self._known)
            except BoundNotMetError as error:
                raise RunError(str(error)) from None
        return [str(warning.message) for warning in caught]

    def certify(self, bound: Bound, confidence: float) -> Certificate:
        """Leave the network at the loosest candidate that the test rows certify, or else as it is.

        The candidates come from the training rows alone. They are tested from the tightest, and the first
        failure ends the search. So a wrong certificate needs the first bad candidate to pass, and their
        number costs no confidence.
        """
        dataset, rows = self._dataset, ~self._dataset.is_train
        fairness = rate_constraint(self._optimizer, dataset, bound)
        test = dataset.encoded[rows], group_names(dataset, rows), dataset.labels[rows]
        candidates = [copy.deepcopy(self._network.state_dict()), *self._tighter(bound)]
        chosen, certificates = candidates[0], []
        for weights in reversed(candidates):
            self._network.load_state_dict(weights)
            with warnings.catch_warnings():
                warnings.simplefilter(
                    "ignore"
                )  # `enforce` has warned of one class, and the certificate says it.
                certificates.append(fairness.certify(self._network, *test, confidence=confidence))
            if not certificates[-1]:
                break
            chosen = weights
        self._network.load_state_dict(chosen)
        passed = next(filter(None, reversed(certificates)), None)
        # The test rows chose this candidate, so the confidence covers the bound, and no tighter limit.
        return certificates[0] if passed is None else replace(passed, limit=bound.value)

    def _tighter(self, bound: Bound) -> Iterator[dict[str, Any]]:
        """Weights under ever tighter bounds, until the network comes close to predicting one class."""
        least = self._rarer_share() / 2
        for share in _SHARES:
            value = 1 - share * (1 - bound.value) if bound.is_floor else share * bound.value
            try:
                self.enforce(Bound(bound.criterion, value))
            except RunError:
                return
            if self._rarer_share() <= least:
                return
            yield copy.deepcopy(self._network.state_dict())

    @torch.no_grad()
    def _rarer_share(self) -> float:
        selected = float((self._network(self._features) > 0).float().mean())
        return min(selected, 1 - selected)
