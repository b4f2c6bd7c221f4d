"""The charts of a pilot's report. Control and shadow are drawn alike, on the same axes."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, date, datetime
from statistics import mean
from typing import Any, NamedTuple

from hil_rig.pilot.minutes import KINDS
from hil_rig.report.charts import Axis, Chart, time_axis, value_axis

Document = dict[str, Any]
Span = tuple[float, float]

TITLES = {"control": "In control", "shadow": "In shadow"}
_DAY_S = 86_400
_MONTHS_FROM_DAYS = 300
_LEAST_HEIGHT = 0.008  # of the axis, so that a steady voltage still shows
_LEAST_WIDTH = 0.004
_MOST_NAMED = 6
_NEAR_PU = 0.04
_TOLERANCE_PU = 0.00105  # as in the shares, whose voltages have four decimals


class Pair(NamedTuple):
    title: str
    charts: list[Chart]


def voltage_pairs(document: Document) -> list[Pair]:
    sites = {site["site"]: site for site in document["sites"]}
    whole, *worst = document["traces"]
    slots = [slot for kind in KINDS for slot in whole[kind]]
    if not slots:
        return []
    x = _time_axis(min(s["start_s"] for s in slots), max(s["end_s"] for s in slots))
    limits = sorted({tuple(site["limits_pu"]) for site in sites.values()})
    seen_pu = [slot[key] for slot in slots for key in ("lowest_pu", "highest_pu")]
    y = _voltage_axis(min(seen_pu), min(max(seen_pu), 2), [end for pair in limits for end in pair])
    name = "All sites" if len(sites) > 1 else next(iter(sites))
    pairs = [Pair(f"{name}, over time", _over_time(whole, document["voltage"], limits, x, y))]
    if len(sites) > 1:
        pairs.append(Pair("Site by site, the highest in control first", _by_site(sites, y)))
    for rank, trace in zip(("the worst", "second worst", "third worst"), worst, strict=False):
        site = sites[trace["site"]]
        title = f"{site['site']}, {rank} under control"
        pairs.append(Pair(title, _over_time(trace, site["voltage"], [site["limits_pu"]], x, y)))
    return pairs


def share(pct: float) -> str:
    """A little is never shown as none."""
    return "under 0.1 %" if 0 < pct < 0.05 else f"{pct:.1f} %"


def _voltage_axis(lowest_pu: float, highest_pu: float, limits_pu: Sequence[float]) -> Axis:
    """A limit that the voltage kept far from is left off, if another is nearer."""
    away_pu = {limit: max(lowest_pu - limit, limit - highest_pu, 0) for limit in limits_pu}
    near_pu = max(min(away_pu.values()), _NEAR_PU)
    ends_pu = [lowest_pu, highest_pu, *(limit for limit in away_pu if away_pu[limit] <= near_pu)]
    return value_axis([min(ends_pu) - 0.002, max(ends_pu) + 0.002])


def _time_axis(start_s: float, end_s: float) -> Axis:
    days = (end_s - start_s) / _DAY_S
    form = "%H:%M:%S" if days < 0.002 else "%H:%M" if days < 1.25 else "%d %b"

    def label(local_s: float) -> str:
        return datetime.fromtimestamp(local_s, UTC).strftime(
            "%b %Y" if days > _MONTHS_FROM_DAYS else form
        )

    axis = time_axis(start_s, end_s, label)
    return Axis(
        axis.low,
        axis.high,
        axis.ticks[:: len(axis.ticks) // (4 if days > _MONTHS_FROM_DAYS else 6) + 1],
    )


def _over_time(
    trace: Document, voltage: Document, limits: Sequence[Span], x: Axis, y: Axis
) -> list[Chart]:
    tightest = max(low for low, _ in limits), min(high for _, high in limits)
    charts = []
    for kind in KINDS:
        chart = Chart(f"{TITLES[kind]} (pu)", x, y, "no voltage was recorded")
        if found := voltage[kind]:
            chart.caption = f"beyond limits {share(found['beyond_pct'])} of the time"
            chart.caption += ", each by its own" * (len(limits) > 1)
        for slot in trace[kind]:
            across = slot["start_s"], slot["end_s"]
            cycles, means = (
                (slot["lowest_pu"], slot["highest_pu"]),
                (slot["v_low_pu"], slot["v_high_pu"]),
            )
            when = datetime.fromtimestamp(slot["start_s"], UTC)
            tooltip = f"From {when:%Y-%m-%d %H:%M}: {cycles[0]:.3f} to {cycles[1]:.3f} pu"
            _box(chart, ("band", "brief"), across, cycles, tightest, tooltip)
            _box(chart, ("bar", "beyond"), across, means, tightest, tooltip)
        for limit_pu in sorted({limit for pair in limits for limit in pair}):
            if y.low <= limit_pu <= y.high:
                style = "limit" if limit_pu in tightest else "faint"
                chart.level(style, limit_pu, f"The limit of {limit_pu:g} pu")
        charts.append(chart)
    return charts


def _by_site(sites: dict[str, Document], y: Axis) -> list[Chart]:
    def height(site: Document) -> list[float]:
        return [(site["voltage"][kind] or {}).get("highest_pu", 0) for kind in KINDS]

    ranked = sorted(sites.values(), key=height, reverse=True)
    ticks = [(k + 0.5, site["site"][:8]) for k, site in enumerate(ranked)]
    if len(ranked) > _MOST_NAMED:
        counted = value_axis([0, len(ranked)]).ticks
        ticks = [(k, label) for k, label in counted if k <= len(ranked)]
    charts = []
    for kind in KINDS:
        chart = Chart(f"{TITLES[kind]} (pu)", Axis(0, len(ranked), ticks), y)
        known = [(k, site) for k, site in enumerate(ranked) if site["voltage"][kind]]
        beyond = sum(site["voltage"][kind]["beyond_pct"] > 0 for _, site in known)
        chart.caption = f"{beyond} of {len(known)} sites were ever beyond limits"
        for k, site in known:
            found, gap = site["voltage"][kind], 0.1 * (len(ranked) < 60)
            cycles = found["lowest_pu"], found["highest_pu"]
            means = found["lowest_minute_pu"], found["highest_minute_pu"]
            tooltip = f"{site['site']}: {cycles[0]:.3f} to {cycles[1]:.3f} pu"
            across = k + gap, k + 1 - gap
            _box(chart, ("band", "brief"), across, cycles, site["limits_pu"], tooltip)
            _box(chart, ("bar", "beyond"), across, means, site["limits_pu"], tooltip)
        steps = [k + edge for k in range(len(ranked)) for edge in (0, 1)]
        for limits_pu in zip(*(site["limits_pu"] for site in ranked), strict=True):
            if any(y.low <= limit_pu <= y.high for limit_pu in limits_pu):
                chart.line("limit", steps, (limit_pu for limit_pu in limits_pu for _ in (0, 1)))
        charts.append(chart)
    return charts


def _box(
    chart: Chart, styles: tuple[str, str], across: Span, span_pu: Span, limits: Span, tooltip: str
) -> None:
    """What is beyond the limits gets the second style."""
    (left, right), (low, high) = across, span_pu
    width = _LEAST_WIDTH * (chart.x.high - chart.x.low)
    left = min(left, chart.x.high - width)
    right, height = max(right, left + width), _LEAST_HEIGHT * (chart.y.high - chart.y.low)
    parts = [(styles[0], low, high)]
    parts += [(styles[1], max(low, limits[1]), high)] * (high > limits[1] + _TOLERANCE_PU)
    parts += [(styles[1], low, min(high, limits[0]))] * (low < limits[0] - _TOLERANCE_PU)
    for style, bottom, top in parts:
        spare = max(height - (top - bottom), 0) / 2
        heights = bottom - spare, top + spare, top + spare, bottom - spare
        chart.line(style, (left, left, right, right), heights, tooltip)


def by_day(document: Document, key: str, title: str) -> Chart:
    by_date = defaultdict(list)
    for day in document["days"]:
        by_date[date.fromisoformat(day["date"]).toordinal()].append(day)
    means = {number: mean(day[key] for day in days) for number, days in by_date.items()}
    first, last = min(means), max(means)
    marked = range(
        first, last + 1, (last - first) // (4 if last - first > _MONTHS_FROM_DAYS else 5) + 1
    )
    form = "%b %Y" if last - first > _MONTHS_FROM_DAYS else "%d %b"
    ticks = [(number + 0.5, date.fromordinal(number).strftime(form)) for number in marked]
    chart = Chart(
        title, Axis(first, last + 1, ticks), value_axis([0, *means.values()], least_span=1)
    )
    chart.caption = "at a mean site: control days in blue, shadow days in amber"
    for number, value in means.items():
        kinds = {day["kind"] for day in by_date[number]} - {"dark"}
        kind = kinds.pop() if len(kinds) == 1 else "mixed"
        style = {"control": "bar", "shadow": "out"}.get(kind, "band")
        tooltip = f"{date.fromordinal(number)}, {kind}: {value:.1f}"
        chart.bar(style, number + 0.1, number + 0.9, value, tooltip)
    return chart
