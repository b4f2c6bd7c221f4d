"""A pilot's figures, as the document that --json prints and the reports are made from."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from edge_controller.base.errors import InputError
from hil_rig.pilot import curtailment
from hil_rig.pilot.compliance import ANSI, EN, compliance
from hil_rig.pilot.days import KINDS, Day, days_of, mean_of
from hil_rig.pilot.minutes import Site

_EN_FROM_PU = 1.08  # an upper limit that only EN 50160 explains


def evaluate(sites: Sequence[Site], standard: str | None) -> dict[str, Any]:
    sites = [site for site in sites if site.inverters or site.measured_s.any()]
    if not sites:
        raise InputError("These histories hold no reading. Give those of sites with inverters.")
    standard = standard or (EN if max(s.limits_pu[1] for s in sites) >= _EN_FROM_PU else ANSI)
    days = [days_of(site) for site in sites]
    losses = curtailment.curtailment_by_site(sites)
    all_days = [day for own in days for day in own]
    return {
        "standard": standard,
        "first_day": min(day.date for day in all_days),
        "last_day": max(day.date for day in all_days),
        "sites": [
            _site(site, standard) | {"curtailment": asdict(loss), "comparison": _compared(own)}
            for site, loss, own in zip(sites, losses, days, strict=True)
        ],
        "comparison": _compared(all_days),
        "days": list(map(asdict, all_days)),
        "curtailment_method": curtailment.METHOD,
    }


def _site(site: Site, standard: str) -> dict[str, Any]:
    steered, span_s = site.control_s > site.seconds / 2, 60 * (np.ptp(site.minute) + 1)
    picks = {"all": np.ones_like(steered), "control": steered, "shadow": ~steered}
    return {
        "site": site.name,
        "limits_pu": site.limits_pu,
        "recorded_hours": round(float(site.seconds.sum()) / 3600, 3),
        "recorded_pct": round(min(100 * float(site.seconds.sum() / span_s), 100), 1),
        "measured_hours": round(float(site.measured_s.sum()) / 3600, 3),
        "undated_hours": round(site.undated_s / 3600, 3),
        "mode_hours": _hours(site.modes_s),
        "law_hours": _hours(site.laws_s),
        "compliance": {
            key: asdict(compliance(site, standard, pick)) for key, pick in picks.items()
        },
    }


def _compared(days: Sequence[Day]) -> dict[str, Any]:
    means = {kind: mean_of([day for day in days if day.kind == kind]) for kind in KINDS}
    return {kind: found and asdict(found) for kind, found in means.items()}


def _hours(seconds: Mapping[str, float]) -> dict[str, float]:
    return {key: round(value / 3600, 4) for key, value in sorted(seconds.items())}
