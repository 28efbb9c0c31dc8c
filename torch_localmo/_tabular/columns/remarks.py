"""What there is to say about new rows, when they are held against the training rows."""

from dataclasses import dataclass, field

from ..._errors import InputError
from ..reading.cells import quote
from ..reading.table import Column, Mask, Table

# A column is empty by accident if that has a lower chance than this.
_CHANCE = 1e-3
# New rows may have more empty cells than the training rows. With this, five rows are needed to tell.
_LEAST_EMPTY_SHARE = 0.25


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    # Columns that do not fit as a whole. Each ends with its fix, and with no full stop.
    misfits: list[str] = field(default_factory=list)

    def check_filled(
        self, table: Table, column: Column, empty: Mask, usual_share: float, is_known: bool
    ) -> None:
        if empty.all() and max(usual_share, _LEAST_EMPTY_SHARE) ** len(empty) < _CHANCE:
            subject = f"{table.source}, column {quote(column.name)}"
            self.add(f"{subject}: it is empty, unlike most training rows. Fill it in", is_known)

    def add(self, misfit: str, is_known: bool = False) -> None:
        """If the training table held such cells, these rows may be a part of it, and must pass."""
        if is_known:
            self.notes.append(f"Warning: {misfit}, unless that is as it should be.")
        else:
            self.misfits.append(misfit)

    def settle(self, strict: bool) -> list[str]:
        """Stop at the first misfit if `strict`. Otherwise the misfits become warnings among the notes."""
        if strict and self.misfits:
            raise InputError(f"{self.misfits[0]}, or set experiment.strict=false to go on with a warning.")
        return [*(f"Warning: {misfit}." for misfit in self.misfits), *self.notes]
