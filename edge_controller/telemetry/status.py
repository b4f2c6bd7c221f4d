"""The document at /api/status. `docs/pilot/watching.md` is its reference."""

from dataclasses import asdict
from importlib.metadata import version
from typing import Any

from edge_controller.control.modes import WORDS
from edge_controller.control.signals import RELEASED, InverterSetPoint
from edge_controller.limits.energy import METHOD
from edge_controller.telemetry.monitor import Snapshot
from edge_controller.telemetry.release_estimate import warning_about

VERSION = version("voltwarden")


def status_of(state: Snapshot, now_s: float) -> dict[str, Any]:
    site, record, control = state.site, state.record, state.site.control
    health_problem, limits_pu = state.health_problem(now_s), (control.v_min_pu, control.v_max_pu)
    low_pu, high_pu = state.voltage_pu or (None, None)
    set_points = record.decision.written if record else [RELEASED] * len(site.inverter)
    alarms = record.alarms if record else ()
    return {
        "site": site.name,
        "version": VERSION,
        "healthy": health_problem is None,
        "problem": health_problem,
        "asleep": state.asleep,
        "age_s": round(now_s - state.cycled_at_s, 3),
        "mode": record.mode if record else "starting",
        "mode_text": f"{WORDS[record.mode]}." if record else "It is starting.",
        "ladder": [law.name for law in site.laws],
        "law": record and record.decision.law,
        "reason": "It is asleep for the night." if state.asleep else record and record.reason,
        "period_s": control.period_s,
        "v_min_pu": control.v_min_pu,
        "v_max_pu": control.v_max_pu,
        "nominal_v": site.nominal_v,
        "v_low_pu": low_pu,
        "v_high_pu": high_pu,
        "var_share": record and record.decision.applied_var_share,
        "cap_pu": record and record.decision.applied_cap_pu,
        "energy": _energy(state),
        "let_go_warning": warning_about(state.let_go_pu, limits_pu),
        "inverters": {
            table.name: _inverter(state, table.name, set_point)
            for table, set_point in zip(site.inverter, set_points, strict=True)
        },
        "peers": {
            name: {"age_s": round(now_s - at_s, 1), "shadow": message.shadow}
            | message.model_dump(include={"absorb", "inject", "curtail_pu"})
            for name, (message, at_s) in sorted(record.peers.items() if record else ())
        },
        "alarms": [alarm.text for alarm in alarms],
        "alarm_codes": [alarm.code for alarm in alarms],
        "alarm_details": [alarm._asdict() for alarm in alarms],
        "cycles": record.counts["cycles"] if record else 0,
        "skipped_cycles": record.counts["skipped"] if record else 0,
        "modbus_writes": record.counts["writes"] if record else 0,
        "cycle_s": record and round(record.took_s, 6),
        "dropped_messages": dict(record.dropped) if record else {},
    }


def _inverter(state: Snapshot, name: str, set_point: InverterSetPoint) -> dict[str, Any]:
    reading = state.fresh(name)
    rating = reading.rating if reading else None
    battery, allowance = (reading.battery, reading.allowance) if reading else (None, None)
    voltages_pu = [v_pu for v_pu in reading.voltages_pu if v_pu is not None] if reading else []
    return {
        "state": reading.state.value if reading else "offline",
        "v_pu": max(voltages_pu, default=None),
        "p_w": reading and reading.p_w,
        "q_var": reading and reading.q_var,
        "cap_w": set_point.cap_w,
        "ceiling_w": reading and reading.ceiling_w,
        "q_set_var": set_point.q_var,
        "w_max": rating and rating.w_max,
        "va_max": rating and rating.va_max,
        "battery": battery and asdict(battery),
        "writes_left": allowance and allowance.left,
        "max_writes_per_day": allowance and allowance.per_day,
    }


def _energy(state: Snapshot) -> dict[str, Any]:
    record = state.record if state.site.inverter else None
    lost_kwh, available_kwh = (record.lost_kwh, record.available_kwh) if record else (0, 0)
    return {
        "lost_kwh": record and round(lost_kwh, 5),
        "available_kwh": record and round(available_kwh, 5),
        "lost_pct": round(100 * lost_kwh / available_kwh, 2) if available_kwh else None,
        "budget_pct": state.site.control.max_energy_loss_pct,
        "method": METHOD,
    }
