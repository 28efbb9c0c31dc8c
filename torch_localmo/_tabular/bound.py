"""The fairness criteria, and a bound on one."""

from dataclasses import dataclass
from typing import NamedTuple

from .._errors import InputError
from .reading.cells import quote
from .reporting.metrics import Metrics


class Criterion(NamedTuple):
    title: str
    meaning: str
    rates: tuple[str, ...]  # The fields of `Rates` that it compares between groups


CRITERIA = {
    "demographic_parity": Criterion(
        "Demographic parity gap", "largest difference in selection rate", ("selection_rate",)
    ),
    "equal_opportunity": Criterion(
        "Equal opportunity gap", "largest difference in true positive rate", ("true_positive_rate",)
    ),
    "equalized_odds": Criterion(
        "Equalized odds gap",
        "largest difference in true or false positive rate",
        ("true_positive_rate", "false_positive_rate"),
    ),
    "disparate_impact": Criterion(
        "Disparate impact ratio", "smallest ratio of selection rates (the p% rule)", ("selection_rate",)
    ),
}
_ROUNDING = 1e-12  # 0.55 - 0.5 meets a bound of 0.05.


@dataclass(frozen=True)
class Bound:
    """The largest gap allowed or, for disparate_impact, the smallest ratio."""

    criterion: str
    value: float

    def __post_init__(self) -> None:
        if self.criterion not in CRITERIA:
            raise InputError(f"There is no criterion {quote(self.criterion)}. Use {', '.join(CRITERIA)}.")

    @property
    def is_floor(self) -> bool:
        return self.criterion == "disparate_impact"

    @property
    def measure(self) -> str:
        """What is bounded, in words."""
        return CRITERIA[self.criterion].title.lower()

    def allows(self, gap: float) -> bool:
        return gap >= self.value - _ROUNDING if self.is_floor else gap <= self.value + _ROUNDING

    def is_met(self, metrics: Metrics) -> bool | None:
        """None if these rows give no gap to compare."""
        gap = metrics.gaps[self.criterion]
        return None if gap is None else self.allows(gap.value)
