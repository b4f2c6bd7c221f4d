"""What a case yields: rows that each hold one figure to a target, and plots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

SAMPLED = "The day is sampled"
UNREACHED = "The paper's figure is not reproduced, so the row is held to a second implementation's."


@dataclass(frozen=True, slots=True, kw_only=True)
class Row:
    case: str
    quantity: str
    published: str  # what the paper says, which is not always what the row is held to
    expected: float
    tolerance: str
    measured: float
    ok: bool
    note: str


@dataclass(frozen=True, slots=True)
class Figure:
    """One measurement, waiting for its target."""

    case: str
    quantity: str
    measured: float
    published: str = "not given"
    note: str = ""

    def near(self, expected: float, percent: float) -> Row:
        ok = abs(self.measured - expected) <= percent / 100 * abs(expected)
        return self._row(expected, f"within {percent:g} %", ok)

    def within(self, expected: float, margin: float) -> Row:
        return self._row(expected, f"within {margin:g}", abs(self.measured - expected) <= margin)

    def at_most(self, most: float) -> Row:
        return self._row(most, "at most", self.measured <= most)

    def at_least(self, least: float) -> Row:
        return self._row(least, "at least", self.measured >= least)

    def _row(self, expected: float, tolerance: str, ok: bool) -> Row:
        return Row(
            case=self.case,
            quantity=self.quantity,
            published=self.published,
            expected=expected,
            tolerance=tolerance,
            measured=float(f"{self.measured:.5g}"),
            ok=bool(ok),
            note=self.note,
        )


@dataclass(frozen=True, slots=True)
class Plot:
    title: str
    x_label: str
    y_label: str
    lines: Mapping[str, Any]  # each a sequence of y, or a column of them for each bus
    x: Any = None
    limits: Sequence[float] = field(default=())
    log: bool = False


Result = Row | Plot
