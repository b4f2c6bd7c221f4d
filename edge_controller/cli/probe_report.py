"""What `probe` found on one inverter, as text and as JSON."""

import math
from dataclasses import dataclass, field
from typing import Any

from edge_controller.cli.step_response import Timing
from edge_controller.site.device_tables import InverterSettings
from edge_controller.site.file import SiteFile
from sunspec_maps.trace import Request, Trace

MEASURED = ("response_s", "refresh_s", "command_sign", "measured_sign", "timer")
_SHAPING = {"period_s", "revert_s", "max_var_pu", "max_curtail_pu"}
_TEXTS = ("name", "failure", "falls_back_to", "missing_set_up", "warnings", "site_lines")
_YES_NO = {True: "yes", False: "no", None: "not found out"}
_SIGNS = {1: "1: positive vars inject", -1: "-1: positive vars absorb", None: "not found out"}


@dataclass(slots=True)
class Findings:
    """None is what the probe could not find out."""

    name: str
    failure: str | None = None
    obeys_vars: bool | None = None
    obeys_cap: bool | None = None
    command_sign: int | None = None
    measured_sign: int | None = None
    timing: Timing | None = None  # of the slower of its two functions
    refresh_s: float | None = None  # between its new readings; 0 is as fast as it answers
    volts_per_kvar: float | None = None
    timer_works: bool | None = None
    falls_back_to: list[str] | None = None  # its own modes that are on
    writes: int | None = None  # that it took from a budget
    missing_set_up: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    trace: Trace | None = None


def site_values(found: Findings) -> dict[str, float | bool]:
    """For its [[inverter]] table."""
    values = (
        found.timing and math.ceil(found.timing.response_s * 10) / 10,
        None if found.failure else found.refresh_s,
        found.command_sign,
        found.measured_sign,
        found.timer_works,
    )
    return {key: value for key, value in zip(MEASURED, values, strict=True) if value is not None}


def site_lines(found: Findings) -> list[str]:
    return [f"{key} = {str(value).lower()}" for key, value in site_values(found).items()]


def as_json(found: Findings) -> dict[str, Any]:
    timing = found.timing._asdict() if found.timing else {}
    return {
        "name": found.name,
        "failure": found.failure,
        "obeys_vars": found.obeys_vars,
        "obeys_cap": found.obeys_cap,
        "command_sign": found.command_sign,
        "measured_sign": found.measured_sign,
        **{key: round(timing[key], 2) if timing else None for key in Timing._fields},
        "refresh_s": found.refresh_s,
        "volts_per_kvar": found.volts_per_kvar and float(f"{found.volts_per_kvar:.3g}"),
        "timer_works": found.timer_works,
        "falls_back_to": found.falls_back_to,
        "writes": found.writes,
        "missing_set_up": found.missing_set_up,
        "warnings": found.warnings,
        "site_lines": site_lines(found),
    }


def trace_of(
    found: Findings,
    site: SiteFile,
    inverter: InverterSettings,
    title: str,
    requests: list[Request],
) -> Trace:
    """With the numbers among its settings and findings. Any text could name the site."""
    settings = site.control.model_dump(include=_SHAPING)
    settings |= {key: value for key, value in inverter if key in inverter.model_fields_set}
    findings = {key: value for key, value in as_json(found).items() if key not in _TEXTS}
    return Trace(
        version=1,
        device=title,
        unit_id=inverter.unit,
        settings={key: value for key, value in settings.items() if isinstance(value, int | float)},
        findings=findings,
        requests=requests,
    )


def as_text(found: Findings) -> str:
    timing, unknown = found.timing, _YES_NO[None]
    modes = found.falls_back_to
    rows = {
        "Obeys vars": _YES_NO[found.obeys_vars],
        "Obeys a watt cap": _YES_NO[found.obeys_cap],
        "Command sign": _SIGNS[found.command_sign],
        "Measured sign": _SIGNS[found.measured_sign],
        "Dead time": f"{timing.dead_time_s:.1f} s" if timing else unknown,
        "Lag": f"{timing.lag_s:.1f} s" if timing else unknown,
        "New readings": _refresh(found.refresh_s),
        "Volts per kvar": f"{found.volts_per_kvar:.3g}" if found.volts_per_kvar else unknown,
        "Revert timer works": _YES_NO[found.timer_works],
        "Falls back to": unknown if modes is None else ", ".join(modes) or "no voltage control",
    }
    lines = [f'Inverter "{found.name}"']
    if any(text != unknown for text in rows.values()):
        lines += [f"  {name:<20}{text}" for name, text in rows.items()]
    if found.writes is not None:
        lines.append(f"  {'Writes taken':<20}{found.writes}")
    lines += [f"  For the installer to set: {missing}" for missing in found.missing_set_up]
    lines += [f"  Warning: {warning}" for warning in found.warnings]
    if found.failure:
        lines.append(f"  Failed: {found.failure}")
    elif settings := site_lines(found):
        lines.append(f"  For the site file: {', '.join(settings)}")
    return "\n".join(lines)


def _refresh(refresh_s: float | None) -> str:
    if refresh_s is None:
        return _YES_NO[None]
    return f"every {refresh_s:g} s" if refresh_s else "as fast as it answers"
