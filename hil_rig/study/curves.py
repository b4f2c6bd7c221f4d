"""The fixed curves among which `tuned-curve` is chosen, set against the scenario's limits."""

from edge_controller.base.control_table import ControlLimits
from sim_plant.ieee1547 import VAR_MAX_PU, Curves

# In per unit from the upper limit: where vars start and end, and where watts start and end.
_SHAPES = (
    ((-0.030, -0.005), (-0.005, 0.005)),
    ((-0.030, -0.005), (-0.010, 0.000)),
    ((-0.020, -0.003), (-0.003, 0.007)),
    ((-0.045, -0.010), (-0.005, 0.005)),
    ((-0.045, -0.010), (-0.014, 0.000)),
    ((-0.045, -0.010), (-0.020, 0.000)),
    ((-0.045, -0.020), (0.000, 0.020)),
)
# Curves this steep ring at the standard's default response times.
_VAR_RESPONSE_S, _WATT_RESPONSE_S = 15.0, 60.0
CANDIDATES = len(_SHAPES)
FAVOURITE = 3  # early vars and a late cut, which is likely to miss the goals least


def candidate(number: int, limits: ControlLimits) -> Curves:
    low_pu, high_pu = limits.v_min_pu, limits.v_max_pu
    squeeze = min((high_pu - low_pu) / 0.1, 1.0)  # so that a narrow band keeps a dead band
    (start_pu, end_pu), watts_pu = ((a * squeeze, b * squeeze) for a, b in _SHAPES[number])
    knees_pu = low_pu - end_pu, low_pu - start_pu, high_pu + start_pu, high_pu + end_pu
    return Curves(
        volt_var=(knees_pu, (VAR_MAX_PU, 0.0, 0.0, -VAR_MAX_PU)),
        volt_watt=(tuple(high_pu + offset_pu for offset_pu in watts_pu), (1.0, 0.0)),
        var_response_s=_VAR_RESPONSE_S,
        watt_response_s=_WATT_RESPONSE_S,
    )


def in_words(curves: Curves) -> str:
    full_low, start_low, start, full = curves.volt_var[0]
    first, last = curves.volt_watt[0]
    return (
        f"Volt-var absorbs from {start:.3f} pu to {100 * VAR_MAX_PU:.0f} % of kVA at {full:.3f} "
        f"pu, and injects from {start_low:.3f} to {full_low:.3f} pu, with a response time of "
        f"{curves.var_response_s:g} s. Volt-watt falls from {first:.3f} pu to zero at {last:.3f} "
        f"pu, with {curves.watt_response_s:g} s."
    )
