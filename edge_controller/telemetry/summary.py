"""What a site tells its operator over MQTT. `docs/reference/peers.md` is its reference."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from edge_controller.base.fields import Name
from edge_controller.site.remote_table import Values
from edge_controller.telemetry.monitor import Snapshot
from edge_controller.telemetry.release_estimate import Span
from edge_controller.telemetry.status import VERSION

LIMIT_BYTES = 8192
_MOST_ALARMS = 5
_LONGEST_ALARM = 300


class AlarmDetails(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    code: str
    severity: str
    since_unix_s: float


class Summary(BaseModel):
    """Unknown keys are passed over, so that a later version can add some."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    version: Literal[1]
    site: Name
    period_s: float
    mode: str
    law: str | None
    healthy: bool
    asleep: bool
    voltage_pu: Span | None
    limits_pu: Span
    let_go_pu: Span | None
    p_kw: float | None
    q_kvar: float | None
    cap_pu: float
    holding: bool
    stops: dict[str, int]
    alarms: list[str]
    # In the same order. An older gateway sends neither.
    alarm_codes: list[str] = []
    alarm_details: list[AlarmDetails] = []
    # Nor these.
    release: str | None = None  # of the software
    settings: Values | None = None
    nominal_v: float | None = None
    lost_kwh: float | None = None  # today
    available_kwh: float | None = None


def summary_of(state: Snapshot) -> Summary:
    record, control = state.record, state.site.control
    assert record
    p_kw, q_kvar = state.power()
    health_problem, span_pu = state.health_problem(state.cycled_at_s), state.voltage_pu
    alarms = [*state.unhealthy, *record.alarms][:_MOST_ALARMS]
    return Summary(
        version=1,
        site=state.site.name,
        period_s=control.period_s,
        mode=record.mode,
        law=record.decision.law,
        healthy=not health_problem,
        asleep=state.asleep,
        voltage_pu=span_pu and (round(span_pu[0], 4), round(span_pu[1], 4)),
        limits_pu=(control.v_min_pu, control.v_max_pu),
        let_go_pu=state.let_go_pu,
        p_kw=p_kw,
        q_kvar=q_kvar,
        cap_pu=round(record.decision.applied_cap_pu, 3) if record.mode.steers else 1.0,
        holding=record.holding,
        stops=dict(record.stops),
        alarms=[alarm.text[:_LONGEST_ALARM] for alarm in alarms],
        alarm_codes=[alarm.code for alarm in alarms],
        alarm_details=[AlarmDetails.model_validate(alarm._asdict()) for alarm in alarms],
        release=VERSION,
        settings=state.site.values,
        nominal_v=state.site.nominal_v,
        lost_kwh=round(record.lost_kwh, 3) if state.site.inverter else None,
        available_kwh=round(record.available_kwh, 3) if state.site.inverter else None,
    )
