"""A pilot's evaluation as text and as a page."""

from collections import defaultdict
from datetime import date
from statistics import mean
from typing import Any, NamedTuple

from edge_controller.base.text import printable
from hil_rig.pilot.compliance import ANSI, RANGES_PU
from hil_rig.report.charts import Axis, Chart, value_axis
from hil_rig.report.pages import render

Document = dict[str, Any]

_DAY_ROWS = {
    "site_days": ("Site-days", "{:d}"),
    "over_min": ("Minutes over the limit", "{:.1f}"),
    "under_min": ("Minutes under the limit", "{:.1f}"),
    "over_while_sunny_pct": ("Over the limit while sunny", "{:.1f} %"),
    "sunny_min": ("Sunny minutes", "{:.0f}"),
    "peak_pu": ("Highest voltage of all (pu)", "{:.3f}"),
    "produced_kwh": ("Energy (kWh)", "{:.1f}"),
    "reactive_kvarh": ("Reactive energy (kvarh)", "{:.1f}"),
}


class Section(NamedTuple):
    title: str
    note: str
    rows: list[list[str]]  # the heads come first


def as_text(document: Document) -> str:
    lines = _findings(document)
    for title, note, rows in _sections(document):
        rows = [list(map(printable, row)) for row in rows]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines += ["", f"{title}. {note}"]
        lines += [
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows
        ]
    return "\n".join(lines)


def as_page(document: Document) -> str:
    charts = [
        _by_day(document, "over_min", "Minutes over the limit"),
        _by_day(document, "produced_kwh", "Energy (kWh)"),
    ]
    verdicts = [site["compliance"]["control"]["complies"] for site in document["sites"]]
    return render(
        "pilot.html",
        document=document,
        good=all(verdicts),
        findings=_findings(document),
        sections=_sections(document),
        charts=charts,
    )


def _findings(document: Document) -> list[str]:
    sites, (control, shadow) = document["sites"], document["comparison"].values()
    goal = "kept to ANSI C84.1 range A" if document["standard"] == ANSI else "met EN 50160"
    findings = []
    for kind, words in (("control", "Under control"), ("shadow", "In shadow")):
        judged = [v for site in sites if (v := site["compliance"][kind]["complies"]) is not None]
        if judged:
            findings.append(f"{words}, {sum(judged)} of {len(judged)} sites {goal}.")
        else:
            findings.append(f"{words}, there is too little data to judge compliance.")
    if control and shadow:
        findings.append(
            f"A site was over its limit for {control['over_min']:.1f} minutes on a mean control "
            f"day, and {shadow['over_min']:.1f} on a shadow day."
        )
    else:
        findings.append("It takes both control days and shadow days to show what control gained.")
    worst = max(sites, key=lambda site: site["curtailment"]["estimated_pct"] or 0)
    lost_kwh = sum(site["curtailment"]["estimated_kwh"] for site in sites)
    findings.append(f"Curtailment is estimated at {lost_kwh:,.1f} kWh in all.")
    if lost_pct := worst["curtailment"]["estimated_pct"]:
        findings[-1] += f" The worst-hit site, {printable(worst['site'])}, lost {lost_pct:.1f} %."
    if hours := sum(site["undated_hours"] for site in sites):
        findings.append(f"{hours:.2f} hours are left out, since a gateway's clock was not set.")
    return findings


def _sections(document: Document) -> list[Section]:
    sites, (normal, wider) = document["sites"], RANGES_PU[document["standard"]]
    compared = [["A mean day at one site", "Control", "Shadow"]] + [
        [title, *(_cell(form, days and days[key]) for days in document["comparison"].values())]
        for key, (title, form) in _DAY_ROWS.items()
    ]
    compliance = [["Site", "In control", "Within", "Highest", "In shadow", "Within", "Highest"]]
    losses = [["Site", "Produced (kWh)", "Lost (kWh)", "Lost", "At most (kWh)", "Held (h)"]]
    for site in sites:
        compliance.append([site["site"]])
        for found in (site["compliance"][kind] for kind in ("control", "shadow")):
            within, highest = found["within_pct"], found["highest_mean_pu"]
            compliance[-1] += [
                found["verdict"],
                _cell("{:.1f} %", within),
                _cell("{:.3f}", highest),
            ]
        loss = site["curtailment"]
        forms = {"produced_kwh": "{:,.1f}", "estimated_kwh": "{:,.1f}", "estimated_pct": "{:.1f} %"}
        forms |= {"at_most_kwh": "{:,.1f}", "held_hours": "{:.1f}"}
        losses.append([site["site"], *(_cell(form, loss[key]) for key, form in forms.items())])
    return [
        Section(
            "Control days against shadow days",
            "Sunny means above half the rating, or held down. The weather differs between days, so "
            "compare the sunny time too. A day that had both modes is left out.",
            compared,
        ),
        Section(
            "Compliance",
            f"The share of ten-minute means within {normal[0]} to {normal[1]} pu, and the highest "
            f"mean. The wider range is {wider[0]} to {wider[1]} pu. It rests on the sites' own "
            "meters, and covers only the time in which they gave a voltage.",
            compliance,
        ),
        Section("Estimated curtailment", document["curtailment_method"], losses),
        Section(
            "Hours in each mode",
            "Recorded is the share of the time from a site's first cycle to its last.",
            _hours(
                sites,
                "mode_hours",
                {"recorded_pct": "Recorded (%)", "measured_hours": "With a voltage"},
            ),
        ),
        Section("Hours under each law", "While in control.", _hours(sites, "law_hours", {})),
    ]


def _hours(sites: list[Document], key: str, more: dict[str, str]) -> list[list[str]]:
    names = sorted({name for site in sites for name in site[key]})
    return [["Site", *names, *more.values()]] + [
        [
            site["site"],
            *(f"{site[key].get(name, 0):,.2f}" for name in names),
            *(f"{site[name]:,.1f}" for name in more),
        ]
        for site in sites
    ]


def _cell(form: str, value: float | None) -> str:
    return "-" if value is None else form.format(value)


def _by_day(document: Document, key: str, title: str) -> Chart:
    by_date = defaultdict(list)
    for day in document["days"]:
        by_date[date.fromisoformat(day["date"]).toordinal()].append(day)
    means = {number: mean(day[key] for day in days) for number, days in by_date.items()}
    first, last = min(means), max(means)
    marked = range(first, last + 1, (last - first) // 5 + 1)
    ticks = [(number + 0.5, date.fromordinal(number).strftime("%d %b")) for number in marked]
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
