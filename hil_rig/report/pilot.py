"""A pilot's evaluation as text and as a page."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from edge_controller.base.text import printable
from hil_rig.pilot.compliance import ANSI, RANGES_PU
from hil_rig.pilot.evaluation import beyond_pct
from hil_rig.pilot.gaps import in_words
from hil_rig.pilot.minutes import KINDS
from hil_rig.report.pages import render
from hil_rig.report.pilot_charts import TITLES, Document, by_day, share, voltage_pairs

_MOST_ROWS = 20  # of sites; a longer table shows only its worst at first
_WORST_ROWS = 10
_MOST_COLUMNS = 8
_MOST_NAMED = 5
_BRIEF_H = 1.0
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
    more: Sequence[list[str]] = ()  # the page has them folded away


def as_text(document: Document) -> str:
    lines = _findings(document)
    if gaps := in_words(document["missing"]):
        lines += ["", "Sites with no data, or old data.", *gaps]
    for title, note, found, more in _sections(document):
        rows = [list(map(printable, row)) for row in found]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines += ["", f"{title}. {note}"]
        lines += [
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows
        ]
        lines += [f"The other {len(more)} sites are in the report."] * bool(more)
    return "\n".join(lines)


def as_page(document: Document) -> str:
    titles = {"over_min": "Minutes over the limit", "produced_kwh": "Energy (kWh)"}
    one_day = document["first_day"] == document["last_day"]
    verdicts = [site["compliance"]["control"]["complies"] for site in document["sites"]]
    lacking = {gap["why"] for gap in document["missing"]} - {"revoked", "forgotten"}
    return render(
        "pilot.html",
        document=document,
        good=all(verdicts) and not document["notices"] and not lacking,
        findings=_findings(document),
        gaps=in_words(document["missing"]),
        pairs=voltage_pairs(document),
        sections=_sections(document),
        charts=[by_day(document, key, title) for key, title in titles.items() if not one_day],
    )


def _findings(document: Document) -> list[str]:
    """The first is the headline."""
    sites, (control, shadow) = document["sites"], document["comparison"].values()
    goal = "kept to ANSI C84.1 range A" if document["standard"] == ANSI else "met EN 50160"
    findings, unjudged = [], []
    for kind, words in (("control", "Under control"), ("shadow", "In shadow")):
        judged = [v for site in sites if (v := site["compliance"][kind]["complies"]) is not None]
        if judged:
            findings.append(f"{words}, {sum(judged)} of {len(judged)} sites {goal}.")
        else:
            unjudged.append(f"{words}, there is too little data to judge compliance.")
    findings += [*_voltage_findings(document), *unjudged]
    if control and shadow:
        findings.append(
            f"A site was over its limit for {control['over_min']:.1f} minutes on a mean control "
            f"day, and {shadow['over_min']:.1f} on a shadow day."
        )
    else:
        findings.append("It takes both control days and shadow days to show what control gained.")
    worst = max(sites, key=lambda site: site["curtailment"]["estimated_pct"] or 0)
    lost_kwh = sum(site["curtailment"]["estimated_kwh"] for site in sites)
    form = _kwh_form(sites)
    findings.append(f"Curtailment is estimated at {form.format(lost_kwh)} kWh in all.")
    if lost_pct := worst["curtailment"]["estimated_pct"]:
        findings[-1] += f" The worst-hit site, {printable(worst['site'])}, lost {share(lost_pct)}."
    if hours := sum(site["undated_hours"] for site in sites):
        findings.append(f"{hours:.2f} hours are left out, since a gateway's clock was wrong.")
    if patchy := sorted((s["recorded_pct"], s["site"]) for s in sites if s["recorded_pct"] < 95):
        findings.append(f"Under 95 % of the time is recorded at {_named([n for _, n in patchy])}.")
    return [findings[0], *document["notices"], *_missing_findings(document), *findings[1:]]


def _missing_findings(document: Document) -> list[str]:
    return [
        f"There is {words} for {_named(names)}."
        for words, some in (("no data", False), ("only old data", True))
        if (names := [gap["site"] for gap in document["missing"] if bool(gap["until"]) == some])
    ]


def _named(names: Sequence[str]) -> str:
    rest = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return ", ".join(map(printable, names[:_MOST_NAMED])) + rest


def _is_brief(sites: Sequence[Document]) -> bool:
    """As a rehearsal is. It would be all zeros in hours and tenths of a kWh."""
    return all(site["recorded_hours"] < _BRIEF_H for site in sites)


def _kwh_form(sites: Sequence[Document]) -> str:
    return "{:,.3f}" if _is_brief(sites) else "{:,.1f}"


def _voltage_findings(document: Document) -> list[str]:
    shares = [
        f"{share(found['beyond_pct'])} of the time {TITLES[kind].lower()}"
        for kind, found in document["voltage"].items()
        if found
    ]
    findings = [f"The voltage was beyond its limits {', and '.join(shares)}."] * bool(shares)
    both = [site for site in document["sites"] if all(site["voltage"].values())]
    losses = {s["site"]: beyond_pct(s)[0] - beyond_pct(s)[1] for s in both}
    if worse := sorted((n for n in losses if losses[n] > 0), key=lambda name: -losses[name]):
        findings.append(
            f"{len(worse)} of {len(both)} sites were beyond their limits for more of the time in "
            f"control than in shadow: {_named(worse)}."
        )
    return findings


def _sections(document: Document) -> list[Section]:
    sites = document["sites"]
    sections = [_voltage(sites)]
    if any(document["comparison"].values()):
        sections.append(_days(document))
    if any(site["compliance"][kind]["means"] for site in sites for kind in KINDS):
        sections.append(_compliance(sites, document["standard"]))
    sections.append(_curtailment(sites, document["curtailment_method"]))
    note = "Recorded is the share of the time from a site's first cycle to its last."
    sections.append(_times("in each mode", note, sites, "mode_hours", with_totals=True))
    if any(site["law_hours"] for site in sites):
        sections.append(_times("under each law", "While in control.", sites, "law_hours"))
    return sections


def _by_site(
    title: str,
    note: str,
    heads: list[str],
    sites: list[Document],
    cells: Callable[[Document], list[str]],
    badness: Callable[[Document], tuple[float, ...]],
) -> Section:
    shown = len(sites)
    if shown > _MOST_ROWS:
        sites, shown = sorted(sites, key=badness, reverse=True), _WORST_ROWS
        note += " The worst come first."
    rows = [[site["site"], *cells(site)] for site in sites]
    return Section(title, note, [["Site", *heads], *rows[:shown]], rows[shown:])


def _voltage(sites: list[Document]) -> Section:
    def cells(site: Document) -> list[str]:
        row = []
        for found in site["voltage"].values():
            ends = (f"{found[key]:.3f}" for key in ("lowest_pu", "highest_pu"))
            row += [share(found["beyond_pct"]), *ends] if found else ["-"] * 3
        return row

    return _by_site(
        "Time beyond the limits",
        "Each cycle counts, against the site's own limits. The weather differs between the times "
        "in control and in shadow.",
        ["In control", "Lowest", "Highest", "In shadow", "Lowest", "Highest"],
        sites,
        cells,
        beyond_pct,
    )


def _days(document: Document) -> Section:
    return Section(
        "Control days against shadow days",
        "Sunny means above half the rating, or held down. The weather differs between days, so "
        "compare the sunny time too. A day that had both modes is left out.",
        [["A mean day at one site", "Control", "Shadow"]]
        + [
            [title, *(_cell(form, days and days[key]) for days in document["comparison"].values())]
            for key, (title, form) in _DAY_ROWS.items()
        ],
    )


def _compliance(sites: list[Document], standard: str) -> Section:
    def cells(site: Document) -> list[str]:
        row = []
        for found in (site["compliance"][kind] for kind in KINDS):
            within, highest = found["within_pct"], found["highest_mean_pu"]
            row += [found["verdict"], _cell("{:.1f} %", within), _cell("{:.3f}", highest)]
        return row

    def badness(site: Document) -> tuple[float, ...]:
        found = [site["compliance"][kind] for kind in KINDS]
        outside = (100 - one["within_pct"] if one["means"] else 0 for one in found)
        return found[0]["complies"] is False, *outside

    normal, wider = RANGES_PU[standard]
    return _by_site(
        "Compliance",
        f"The share of ten-minute means within {normal[0]} to {normal[1]} pu, and the highest "
        f"mean. The wider range is {wider[0]} to {wider[1]} pu. It rests on the sites' own "
        "meters, and covers only the time in which they gave a voltage.",
        ["In control", "Within", "Highest", "In shadow", "Within", "Highest"],
        sites,
        cells,
        badness,
    )


def _curtailment(sites: list[Document], method: str) -> Section:
    kwh, (unit, per_hour) = _kwh_form(sites), ("min", 60) if _is_brief(sites) else ("h", 1)
    forms = {"produced_kwh": kwh, "estimated_kwh": kwh, "estimated_pct": "{:.1f} %"}

    def cells(site: Document) -> list[str]:
        loss = site["curtailment"]
        row = [_cell(form, loss[key]) for key, form in forms.items()]
        return [*row, kwh.format(loss["at_most_kwh"]), f"{per_hour * loss['held_hours']:.1f}"]

    return _by_site(
        "Estimated curtailment",
        method,
        ["Produced (kWh)", "Lost (kWh)", "Lost", "At most (kWh)", f"Held ({unit})"],
        sites,
        cells,
        lambda site: (site["curtailment"]["estimated_pct"] or 0,),
    )


def _times(
    title: str, note: str, sites: list[Document], key: str, with_totals: bool = False
) -> Section:
    """Sites name the columns, so the rarest share one."""
    unit, per_hour = ("Minutes", 60) if _is_brief(sites) else ("Hours", 1)
    counts = Counter(name for site in sites for name in site[key])
    names = sorted(name for name, _ in counts.most_common(_MOST_COLUMNS))
    others = ["others"] * (len(counts) > len(names))

    def cells(site: Document) -> list[str]:
        hours = [site[key].get(name, 0) for name in names]
        hours += [sum(h for name, h in site[key].items() if name not in names) for _ in others]
        totals = [f"{site['recorded_pct']:.1f}", f"{per_hour * site['measured_hours']:,.1f}"]
        return [f"{per_hour * h:,.2f}" for h in hours] + totals * with_totals

    def badness(site: Document) -> tuple[float, ...]:
        return site[key].get("own settings", 0), -site["recorded_pct"]

    heads = [*names, *others, *["Recorded (%)", "With a voltage"] * with_totals]
    return _by_site(f"{unit} {title}", note, heads, sites, cells, badness)


def _cell(form: str, value: float | None) -> str:
    return "-" if value is None else form.format(value)
