"""The four criteria, as bounds on the rates of cells.

A cell is the rows over which one rate is measured: a group, or its rows with one label. A family is the
cells whose rates are compared. Each criterion asks that a family's rates fit in a window

    ratio · top - width <= rate <= top

for some `top`: a bound on differences is the width, and the p% rule's bound is the ratio.
"""

import numpy as np

from ..constraints.arguments import as_number
from ._rows import Column, Floats, Groups, Integers, Mask, as_labels

# The label of each family's rows; None for all rows.
_FAMILIES: dict[str, tuple[int | None, ...]] = {
    "demographic_parity": (None,),
    "equal_opportunity": (1,),
    "equalized_odds": (1, 0),
    "disparate_impact": (None,),
}
# The window is this much narrower than the bound, which then holds in anyone's 32-bit arithmetic too.
_SAFETY = 1e-6
ROUNDING = 1e-13


class Rates:
    """A criterion and its bound, on the cells of the training rows."""

    def __init__(self, criterion: str, bound: float, groups: Column, labels: Column | None) -> None:
        if criterion not in _FAMILIES:
            raise ValueError(f"There is no criterion {criterion!r}. Use one of {', '.join(_FAMILIES)}.")
        self.criterion, self.bound = criterion, as_number(bound, "bound")
        self.is_ratio = criterion == "disparate_impact"
        if not 0 <= self.bound <= 1:
            meaning = "ratio of two rates, such as 0.8" if self.is_ratio else "difference, such as 0.05"
            raise ValueError(f"bound must lie between 0 and 1: it is a {meaning}. Got {bound}.")
        safety = _SAFETY if 0 < self.bound < 1 else 0.0
        self.ratio = min(1.0, self.bound + safety) if self.is_ratio else 1.0
        self.width = 0.0 if self.is_ratio else max(0.0, self.bound - safety)

        self._groups = Groups(groups)
        numbers, classes = self._read(groups, labels)
        self._cell_of = np.full((len(self._groups), 2), -1)
        self.families: list[slice] = []
        self.names: list[str] = []
        for label in _FAMILIES[criterion]:
            present = np.unique(numbers[classes == (label or 0)])
            if len(present) < 2:
                continue
            family = slice(len(self.names), len(self.names) + len(present))
            self._cell_of[present, label or 0] = np.arange(family.start, family.stop)
            self.families.append(family)
            suffix = "" if label is None else f" with label {label}"
            self.names += [f"group {self._groups.names[group]}{suffix}" for group in present]
        if not self.families:
            raise ValueError(f"{criterion} has no rates to compare: it needs label 1 in two groups or more.")
        self.cells: Integers = self._cell_of[numbers, classes]
        self.sizes = self.count(self.cells)
        self.labels = None if labels is None else as_labels(labels, len(numbers))

    def cells_of(self, groups: Column, labels: Column | None) -> Integers:
        """Each row's cell, or -1 for a row that counts in no rate."""
        return self._cell_of[self._read(groups, labels)]

    def count(self, cells: Integers) -> Integers:
        return np.bincount(cells + 1, minlength=len(self.names) + 1)[1:]

    def measure(self, selected: Mask) -> Floats:
        """Each cell's rate, from the decisions on the training rows."""
        return self.count(self.cells[selected]) / self.sizes

    def bottom(self, top: Floats) -> Floats:
        return self.ratio * top - self.width

    def hold(self, lowest: Floats, highest: Floats) -> bool:
        """Whether the bound is met wherever each rate lies between these. A ratio 0 / 0 meets none."""
        if self.is_ratio and not lowest.any():
            return False
        return all(
            (lowest[f, None] >= self.bottom(highest[f]) - ROUNDING)[~np.eye(len(lowest[f]), dtype=bool)].all()
            for f in self.families
        )

    def gap(self, rates: Floats) -> float:
        """The largest difference between two rates of a family or, for the p% rule, the smallest ratio."""
        if self.is_ratio:
            return float(rates.min() / rates.max()) if rates.any() else np.nan
        return max(float(np.ptp(rates[family])) for family in self.families)

    def _read(self, groups: Column, labels: Column | None) -> tuple[Integers, Integers]:
        numbers = self._groups.numbers(groups)
        if _FAMILIES[self.criterion] == (None,):
            return numbers, np.zeros_like(numbers)
        if labels is None:
            raise ValueError(f"{self.criterion} compares rows of one label, so pass the labels too.")
        return numbers, as_labels(labels, len(numbers))
