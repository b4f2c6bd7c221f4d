"""What a case yields: rows, each with a verdict on one result, and the paper's figures redrawn.

    Measurement(case, "kW lost", 330.2).matches(329.9, percent=4)
    Measurement(case, "iterations", 17).differs(11, "Our step is half the paper's.", within(17, 1))
    Measurement(case, "steps to the band", 6).agrees("very fast", at_most(10))
    Measurement(case, "Mvar", 0.461).ours(near(0.461, 3))

The verdict says how a result stands to the paper. `ok` says that it is as the docs record it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

import numpy as np

from edge_controller.base.errors import RunError
from edge_controller.base.text import printable
from hil_rig.planning.network import Array
from sim_plant.grid.feeder import PowerFlowError

Verdict = Literal["matches", "agrees", "differs", "ours"]
VERDICTS: Mapping[Verdict, str] = {
    "matches": "within the stated tolerance of a number that the paper prints",
    "agrees": "a claim that the paper makes in words holds",
    "differs": "not the paper's result; the note gives the cause",
    "ours": "a check of our own, of which the paper says nothing",
}
_MOST_PERCENT, _COUNT_MARGIN, _NEAR_ONE_MARGIN = 15.0, 1.0, 0.005


class NoSolutionError(RunError):
    """The case cannot be solved on this data. The text says which problem, in a sentence."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Row:
    case: str
    quantity: str
    published: str  # what the paper says, as text
    expected: float | None  # what `ok` is judged against
    tolerance: str
    measured: float | None  # None if there is no result, and the note says why
    ok: bool
    note: str
    printed: float | None  # the paper's number
    verdict: Verdict


@dataclass(frozen=True, slots=True)
class Target:
    expected: float
    tolerance: str
    low: float
    high: float


def near(expected: float, percent: float) -> Target:
    margin = percent / 100 * abs(expected)
    return Target(expected, f"within {percent:g} %", expected - margin, expected + margin)


def within(expected: float, margin: float) -> Target:
    return Target(expected, f"within {margin:g}", expected - margin, expected + margin)


def at_most(most: float) -> Target:
    return Target(most, "at most", -math.inf, most)


def at_least(least: float) -> Target:
    return Target(least, "at least", least, math.inf)


@dataclass(frozen=True, slots=True)
class Measurement:
    """One result, waiting for its verdict. The note says what it assumes."""

    case: str
    quantity: str
    measured: float
    note: str = ""

    @classmethod
    def of(cls, case: str, quantity: str, measure: Callable[[], float], note: str = "") -> Self:
        """If it has no solution, only this row is lost, and not the rest of the case."""
        try:
            return cls(case, quantity, measure(), note)
        except (NoSolutionError, PowerFlowError) as error:
            return cls(case, quantity, math.nan, _joined(reason(error), note))

    def matches(self, printed: float, percent: float | None = None, count: bool = False) -> Row:
        """An int, or a mean marked as a `count`, is held to within 1, and a number near 1 to 0.005.

        Any other takes `percent`, of at most 15. One that misses has the verdict `differs`.
        """
        target = _tolerance(printed, percent, count or isinstance(printed, int))
        row = self._row("matches", printed, target)
        cause = "The docs record a match, so the data or the code has changed."
        return row if row.ok else self._row("differs", printed, target, cause)

    def agrees(self, claim: str, target: Target) -> Row:
        """`target` is our reading of the paper's words, or a bound that it prints."""
        row = self._row("agrees", claim, target)
        cause = "The docs record that this holds, so the data or the code has changed."
        return row if row.ok else self._row("differs", claim, target, cause)

    def differs(self, printed: float | str, cause: str, recorded: Target) -> Row:
        """From the paper's number, or from its words. `recorded` holds our own result in place."""
        if not cause or math.isinf(recorded.high - recorded.low):
            raise ValueError("A row that differs needs its cause, and a two-sided target.")
        row = self._row("differs", printed, recorded, cause)
        stale = f"The docs record {recorded.expected:g}, and this cause for that: {cause}"
        return row if row.ok else self._row("differs", printed, recorded, stale)

    def ours(self, target: Target) -> Row:
        return self._row("ours", "not given", target)

    def _row(self, verdict: Verdict, said: float | str, target: Target, cause: str = "") -> Row:
        measured = rounded(self.measured)
        return Row(
            case=self.case,
            quantity=self.quantity,
            published=said if isinstance(said, str) else f"{said:g}",
            expected=target.expected,
            tolerance=target.tolerance,
            measured=measured,
            ok=measured is not None and bool(target.low <= self.measured <= target.high),
            note=_joined("It has no result." if measured is None else cause, self.note),
            printed=None if isinstance(said, str) else said,
            verdict=verdict,
        )


def _tolerance(printed: float, percent: float | None, count: bool) -> Target:
    fixed = count or 0.9 <= printed <= 1.1
    if fixed and percent is None:
        return within(printed, _COUNT_MARGIN if count else _NEAR_ONE_MARGIN)
    if fixed or percent is None or not 0 < percent <= _MOST_PERCENT:
        raise ValueError(
            f"A match to {printed} takes no percent if it is a count or near 1, and otherwise one "
            f"of at most {_MOST_PERCENT:g}."
        )
    return near(printed, percent)


def rounded(value: float) -> float | None:
    """JSON has no NaN."""
    return float(f"{value:.5g}") if math.isfinite(value) else None


def reason(error: Exception) -> str:
    known = isinstance(error, RunError | PowerFlowError)
    text = str(error) if known else f"It failed with {type(error).__name__}: {error}"
    return printable(" ".join(text.split()))[:300].rstrip(".: ") + "."


def failure(case: str, error: Exception) -> Row:
    """For a case that ended early."""
    note = f"{reason(error)} The case's later rows are left out."
    return Measurement(case, "the case runs to its end", 0, note).ours(at_least(1))


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


@dataclass(frozen=True, slots=True)
class Panel:
    """One set of axes. A series is a sequence of y, or a family of them that shares a colour.

    A family is a mapping by name, or an array with a column for each member.
    """

    y_label: str
    series: Mapping[str, Any]
    _: KW_ONLY
    title: str = ""
    limits: Sequence[float] = ()  # dashed levels
    log: bool = False
    style: Literal["lines", "steps", "points"] = "lines"

    def families(self) -> dict[str, dict[str, Array]]:
        """By series, its columns by name."""
        found = {}
        for name, values in self.series.items():
            if isinstance(values, Mapping):
                members = {f"{name} {member}": y for member, y in values.items()}
            elif np.ndim(values) == 2:
                members = {f"{name} {k}": y for k, y in enumerate(np.transpose(values), 1)}
            else:
                members = {name: values}
            found[name] = {column: np.asarray(y, dtype=float) for column, y in members.items()}
        return found


@dataclass(frozen=True, slots=True, kw_only=True)
class PaperFigure:
    """Its panels share x, so that it is one table."""

    number: int | str  # the paper's; or a name such as "own-law", for a figure that it lacks
    title: str
    caption: str  # what is assumed, and how it differs from the paper's
    x_label: str
    x: Any
    panels: Sequence[Panel]
    log_x: bool = False

    def __post_init__(self) -> None:
        for name, values in self.columns().items():
            if values.shape != (len(self.x),):
                raise ValueError(f"In figure {self.number}, {name} is not as long as x.")

    def columns(self) -> dict[str, Array]:
        """Every series. With several panels, a name starts with its panel's."""
        found: dict[str, Array] = {}
        for panel in self.panels:
            label = ", ".join(filter(None, (panel.title, panel.y_label)))
            for family in panel.families().values():
                for name, values in family.items():
                    column = f"{label}: {name}" if len(self.panels) > 1 else name
                    if found.setdefault(column, values) is not values:
                        raise ValueError(f"Figure {self.number} has two series named {column}.")
        return found


Result = Row | PaperFigure
