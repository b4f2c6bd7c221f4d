"""The geometry of a chart. `templates/charts.html` draws it as SVG."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from matplotlib.ticker import MaxNLocator

WIDTH, HEIGHT = 480, 200
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 464, 10, 176

Tick = tuple[float, str]


@dataclass(frozen=True, slots=True)
class Axis:
    low: float
    high: float
    ticks: Sequence[Tick]

    def share(self, value: float) -> float:
        return min(max((value - self.low) / (self.high - self.low), 0.0), 1.0)


def value_axis(values: Iterable[float], unit: str = "", least_span: float = 1e-3) -> Axis:
    """With round ends that hold all the values."""
    ordered = sorted(values)
    low, high = ordered[0], max(ordered[-1], ordered[0] + least_span)
    ticks = [round(t, 9) + 0.0 for t in MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high)]
    decimals = max(len(f"{tick:.9f}".rstrip("0").partition(".")[2]) for tick in ticks)
    return Axis(ticks[0], ticks[-1], [(tick, f"{tick:,.{decimals}f}{unit}") for tick in ticks])


def time_axis(start_s: float, end_s: float, label: Callable[[float], str]) -> Axis:
    steps_s = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 86400)
    step_s = next((step_s for step_s in steps_s if end_s - start_s <= 5 * step_s), steps_s[-1])
    times_s = range(-int(-start_s // step_s) * step_s, int(end_s) + 1, step_s)
    return Axis(start_s, max(end_s, start_s + 1e-3), [(t, label(t)) for t in times_s])


@dataclass(slots=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    caption: str = ""
    shapes: list[tuple[str, str, str]] = field(default_factory=list)  # class, path and tooltip
    size = WIDTH, HEIGHT
    frame = _LEFT, _RIGHT, _TOP, _BOTTOM

    def across(self, value: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * self.x.share(value), 1)

    def up(self, value: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * self.y.share(value), 1)

    def line(self, style: str, xs: Iterable[float], ys: Iterable[float], tooltip: str = "") -> None:
        points = (f"{self.across(x):g},{self.up(y):g}" for x, y in zip(xs, ys, strict=True))
        self.shapes.append((style, "M" + " ".join(points), tooltip))

    def band(
        self, style: str, xs: Sequence[float], lows: Sequence[float], highs: Sequence[float]
    ) -> None:
        self.line(style, [*xs, *reversed(xs)], [*highs, *reversed(lows)])

    def level(self, style: str, value: float, tooltip: str = "") -> None:
        self.line(style, (self.x.low, self.x.high), (value, value), tooltip)

    def bar(self, style: str, left: float, right: float, value: float, tooltip: str) -> None:
        self.line(style, (left, left, right, right), (0, value, value, 0), tooltip)
