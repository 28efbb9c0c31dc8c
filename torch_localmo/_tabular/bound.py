"""The fairness criteria, and a bound on one."""

from dataclasses import dataclass
from typing import NamedTuple

from .._errors import InputError, check_number
from .reading.cells import quote
from .reporting.metrics import Metrics


class Criterion(NamedTuple):
    title: str
    meaning: str
    rates: tuple[str, ...]  # The fields of `Rates` that it bounds
    usual_bound: float = 0.05
    is_floor: bool = False
    compares_groups: bool = True  # Or else it bounds each group's own rate, and needs no groups.

    @property
    def rated_labels(self) -> tuple[int, ...]:
        """The labels among whose rows it takes its rates, if not among all rows."""
        among = {"false_positive_rate": 0, "true_positive_rate": 1}
        return tuple(label for rate, label in among.items() if rate in self.rates)

    def shortfall(self, gap: float) -> float:
        """How far a gap, a ratio or a rate is from its ideal."""
        return 1 - gap if self.is_floor else gap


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
        "Disparate impact ratio",
        "smallest ratio of selection rates (the p% rule)",
        ("selection_rate",),
        0.8,
        is_floor=True,
    ),
    "min_recall": Criterion(
        "Lowest recall",
        "lowest true positive rate of any group",
        ("true_positive_rate",),
        0.8,
        is_floor=True,
        compares_groups=False,
    ),
    "max_false_positive_rate": Criterion(
        "Highest false positive rate",
        "highest false positive rate of any group",
        ("false_positive_rate",),
        0.1,
        compares_groups=False,
    ),
}
_ROUNDING = 1e-12  # 0.55 - 0.5 meets a bound of 0.05.


def find_criterion(name: object) -> Criterion:
    if not isinstance(name, str) or name not in CRITERIA:
        raise InputError(f"There is no criterion {quote(name)}. Use {', '.join(CRITERIA)}.")
    return CRITERIA[name]


@dataclass(frozen=True)
class Bound:
    """The largest gap or rate allowed or, if the criterion is a floor, the smallest."""

    criterion: str
    value: float

    def __post_init__(self) -> None:
        find_criterion(self.criterion)

    @property
    def is_floor(self) -> bool:
        return CRITERIA[self.criterion].is_floor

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


def make_bound(criterion: str, value: object, key: str) -> Bound:
    """`key` names the setting, for the message."""
    wanted = f"from 0 to 1, such as {find_criterion(criterion).usual_bound}"
    return Bound(criterion, check_number(key, value, wanted, lambda bound: 0 <= bound <= 1))
