"""The report on a classifier: one HTML page that needs no other file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import jinja2

from ..errors import InputError
from ..files import write_atomically
from .cells import quote
from .dataset import Dataset
from .metrics import Metrics

_CRITERIA = {
    "demographic_parity": ("Demographic parity gap", "largest difference in selection rate"),
    "equal_opportunity": ("Equal opportunity gap", "largest difference in true positive rate"),
    "equalized_odds": ("Equalized odds gap", "largest difference in true or false positive rate"),
    "disparate_impact": ("Disparate impact ratio", "smallest ratio of selection rates (the p% rule)"),
}
_ROUNDING = 1e-12  # 0.55 - 0.5 meets a bound of 0.05.


@dataclass(frozen=True)
class Bound:
    """The largest gap allowed or, for disparate_impact, the smallest ratio."""

    criterion: str
    value: float

    def __post_init__(self) -> None:
        if self.criterion not in _CRITERIA:
            raise InputError(f"There is no criterion {quote(self.criterion)}. Use {', '.join(_CRITERIA)}.")

    @property
    def is_floor(self) -> bool:
        return self.criterion == "disparate_impact"

    def allows(self, gap: float) -> bool:
        return gap >= self.value - _ROUNDING if self.is_floor else gap <= self.value + _ROUNDING

    def is_met(self, metrics: Metrics) -> bool | None:
        """None if these rows give no gap to compare."""
        gap = metrics.gaps[self.criterion]
        return None if gap is None else self.allows(gap.value)


def write_report(
    path: Path,
    dataset: Dataset,
    *,
    unconstrained: Mapping[str, Metrics] | None,
    constrained: Mapping[str, Metrics] | None = None,
    bound: Bound | None = None,
    warnings: Sequence[str] = (),
    settings: Mapping[str, object] | None = None,
) -> None:
    """Each model is given by the result of `evaluate`. `settings` are listed as they are."""
    given = {"Constrained": constrained, "Unconstrained": unconstrained}
    models = {name: model for name, model in given.items() if model}
    if not models:
        raise ValueError("A report needs the metrics of at least one model.")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string((files(__package__) / "report.html").read_text(encoding="utf-8"))
    main = next(iter(models.values()))
    page = template.render(
        dataset=dataset,
        models=models,
        main=main,
        splits={split: title for split, title in [("train", "Training"), ("test", "Test")] if split in main},
        criteria=_CRITERIA,
        bound=bound,
        warnings=warnings or _one_class_warnings(models),
        settings=settings or {},
    )
    with write_atomically(path) as file:
        file.write(page.encode(errors="replace"))


def _one_class_warnings(models: Mapping[str, Mapping[str, Metrics]]) -> list[str]:
    return [
        f"The {name.lower()} model predicts one class for every training row, so its gaps say nothing."
        for name, model in models.items()
        if (rate := model["train"].overall.selection_rate) and rate.value in (0, 1)
    ]
