"""A pilot's figures, as the document that --json prints and the reports are made from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from statistics import median_high
from typing import Any

import numpy as np

from edge_controller.base.errors import InputError
from hil_rig.pilot import curtailment, gaps
from hil_rig.pilot.compliance import ANSI, EN, compliance
from hil_rig.pilot.days import Day, days_of, mean_of
from hil_rig.pilot.minutes import DAY, KINDS, Site, Spell, UnusableError, Window, site_of
from hil_rig.pilot.sources import Sources
from hil_rig.pilot.voltage import Trace, exposure, totalled

Document = dict[str, Any]

_EN_FROM_PU = 1.08  # an upper limit that only EN 50160 explains
_MOST_TRACED = 3


def evaluate(
    sources: Sources, standard: str | None, window: Window, desk: gaps.DeskNews | None = None
) -> Document:
    """Each site is read twice, since its estimate needs the sun that all the others saw."""
    sun, unusable = curtailment.Sun(window.latest), dict[str, str]()
    upper_pu, local_minutes, last_minutes = [], list[int](), {}
    for site in _sites(sources, sources.names, window, unusable):
        sun.add(site)
        upper_pu.append(site.limits_pu[1])
        local_minutes += int(site.local_minute.min()), int(site.local_minute.max())
        last_minutes[site.name] = int(site.minute[-1]), int(site.local_minute[-1])
    missing = gaps.missing(last_minutes, unusable, window, desk)
    notices = [desk.trouble] if desk and desk.trouble else []
    if not last_minutes:
        fix = "Run it again once they answer." if desk else "Give those of sites with inverters."
        problem = f"{'The desk holds' if desk else 'These histories hold'} no reading to report on."
        raise InputError("\n".join([problem, *notices, *gaps.in_words(missing), fix]))
    standard = standard or (EN if median_high(upper_pu) >= _EN_FROM_PU else ANSI)
    span = min(local_minutes), max(local_minutes)

    sites, days = [], list[Day]()
    traces, totals = {k: Trace(*span) for k in KINDS}, {k: list[Spell]() for k in KINDS}
    for site in _sites(sources, list(last_minutes), window, {}):
        days += (own := days_of(site))
        loss = curtailment.curtailment_of(site, sun)
        sites.append(
            _site(site, standard) | {"curtailment": asdict(loss), "comparison": _compared(own)}
        )
        for kind, spell in site.spells.items():
            traces[kind].add(spell)
            totals[kind].append(totalled(spell))
    beyond = (site for site in sites if beyond_pct(site)[0])
    worst = sorted(beyond, key=beyond_pct, reverse=True)[:_MOST_TRACED]
    worst_names = [str(site["site"]) for site in worst if len(sites) > 1]
    return {
        "standard": standard,
        "first_day": min(day.date for day in days),
        "last_day": max(day.date for day in days),
        "notices": notices,
        "missing": missing,
        "sites": sites,
        "comparison": _compared(days),
        "voltage": {kind: _exposure(totals[kind]) for kind in KINDS},
        "days": list(map(asdict, days)),
        "curtailment_method": curtailment.METHOD,
        "traces": [
            {"site": None} | {kind: trace.slots() for kind, trace in traces.items()},
            *(_traced(site, span) for site in _sites(sources, worst_names, window, {})),
        ],
    }


def _sites(
    sources: Sources, names: Sequence[str], window: Window, unusable: dict[str, str]
) -> Iterator[Site]:
    minutes = window.first_local - DAY, window.last_local + DAY
    for name in names:
        try:
            site = site_of(name, sources.of(name, *minutes), window)
        except UnusableError as error:
            unusable[name] = str(error)
            continue
        if site.inverters or site.spells:
            yield site
        else:
            unusable[name] = "no-readings"


def _site(site: Site, standard: str) -> Document:
    steered = site.control_s > site.seconds / 2
    picks = {"all": np.ones_like(steered), "control": steered, "shadow": ~steered}
    return {
        "site": site.name,
        "limits_pu": site.limits_pu,
        "recorded_hours": round(float(site.seconds.sum()) / 3600, 3),
        "recorded_pct": round(min(100 * float(site.seconds.sum() / site.span_s), 100), 1),
        "measured_hours": round(float(site.measured_s.sum()) / 3600, 3),
        "undated_hours": round(site.undated_s / 3600, 3),
        "mode_hours": _hours(site.modes_s),
        "law_hours": _hours(site.laws_s),
        "compliance": {
            key: asdict(compliance(site, standard, pick)) for key, pick in picks.items()
        },
        "voltage": {k: _exposure([site.spells[k]] if k in site.spells else []) for k in KINDS},
    }


def _exposure(spells: Sequence[Spell]) -> Document | None:
    found = exposure(spells)
    return asdict(found) if found else None


def beyond_pct(site: Document) -> tuple[float, ...]:
    """In control, and in shadow."""
    return tuple((site["voltage"][kind] or {}).get("beyond_pct", 0) for kind in KINDS)


def _traced(site: Site, span: tuple[int, int]) -> Document:
    traces = {kind: Trace(*span) for kind in KINDS}
    for kind, spell in site.spells.items():
        traces[kind].add(spell)
    return {"site": site.name} | {kind: trace.slots() for kind, trace in traces.items()}


def _compared(days: Sequence[Day]) -> Document:
    means = {kind: mean_of([day for day in days if day.kind == kind]) for kind in KINDS}
    return {kind: found and asdict(found) for kind, found in means.items()}


def _hours(seconds: Mapping[str, float]) -> dict[str, float]:
    return {key: round(value / 3600, 4) for key, value in sorted(seconds.items())}
