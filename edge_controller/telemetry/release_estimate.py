"""Where the voltage may go if the sites release their inverters."""

from edge_controller.telemetry.record import Record

Span = tuple[float, float]  # the lowest and the highest

_TRIP_PU = (0.88, 1.10)  # IEEE 1547's defaults
_TOLERANCE_PU = 0.002
_BITING_PU = 0.03


def let_go_pu(record: Record) -> Span | None:
    """It errs on the far side: the whole group releases, and a capped site has full sun."""
    pcc, plan = record.pcc, record.site.field_plan
    share, cap_pu = record.decision.applied_var_share, record.decision.applied_cap_pu
    if pcc is None:
        return None
    vars_pu = -share * plan.var_authority_pu
    capped = cap_pu < 1 and pcc.p_pu > cap_pu - _BITING_PU
    watts_pu = capped * max(1 - pcc.p_pu, 0.0) * plan.watt_authority_pu
    return round(pcc.v_low_pu + vars_pu, 4), round(pcc.v_high_pu + vars_pu + watts_pu, 4)


def warning_about(span_pu: Span | None, limits_pu: Span) -> str | None:
    if span_pu is None:
        return None
    if span_pu[1] > limits_pu[1] + _TOLERANCE_PU:
        v_pu, limit_pu = span_pu[1], limits_pu[1]
    elif span_pu[0] < limits_pu[0] - _TOLERANCE_PU:
        v_pu, limit_pu = span_pu[0], limits_pu[0]
    else:
        return None
    trips = "" if _TRIP_PU[0] <= v_pu <= _TRIP_PU[1] else " Inverters may trip."
    return (
        f"Letting go may take the voltage to about {v_pu:.2f} pu, beyond its limit of "
        f"{limit_pu:g}.{trips}"
    )
