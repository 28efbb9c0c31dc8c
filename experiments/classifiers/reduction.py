"""fairlearn's reduction, under a bound in our terms."""

import warnings
from typing import Any

import numpy as np
from fairlearn import reductions
from torch import Tensor

from ..tables import Bound

# Each criterion's moment, and the labels of the rows whose rates it compares.
MOMENTS: dict[str, tuple[Any, list[tuple[int, ...]]]] = {
    "demographic_parity": (reductions.DemographicParity, [(0, 1)]),
    "equal_opportunity": (reductions.TruePositiveRateParity, [(1,)]),
    "equalized_odds": (reductions.EqualizedOdds, [(1,), (0,)]),
    "disparate_impact": (reductions.DemographicParity, [(0, 1)]),
}


def fit_reduction(estimator: object, bound: Bound, features: Tensor, labels: Tensor, groups: Tensor) -> Any:
    """A random mixture of the estimator's models."""
    kind, families = MOMENTS[bound.criterion]
    y, members = labels.int().numpy(), groups.numpy()
    # fairlearn bounds each group's distance from the overall rate. For two groups, that is the difference
    # of their rates times the other group's share. For more, it is at least half of the largest difference.
    sizes = [np.bincount(members[np.isin(y, family)]) for family in families]
    share = max(0.5, min(float(size.max() / size.sum()) for size in sizes))
    if bound.is_floor:
        moment = kind(ratio_bound=bound.value / (bound.value + share * (1 - bound.value)))
    else:
        moment = kind(difference_bound=share * bound.value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of the solver's conditioning, at each of dozens of fits.
        mixture = reductions.ExponentiatedGradient(estimator, moment)
        mixture.fit(features.numpy(), y, sensitive_features=members)
    return mixture
