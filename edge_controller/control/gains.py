"""What follows from a site's parameters. `docs/study/laws.md` has the equations."""

from edge_controller.api import Parameters

_LEAST_SENSITIVITY_PU = 0.03  # or meter noise would drive the vars
_WINDOW = 0.5  # with weights, a helper goes from no vars to all over this part of a request


def clip(value: float, low: float, high: float) -> float:
    """It runs many times in each cycle, and `min` and `max` are slower."""
    value = low if value < low else value
    return high if value > high else value


def loop_gain_for(period_s: float, response_s: float) -> float:
    """One period as a share of the loop's whole delay. Every gain is a multiple of it."""
    return period_s / (max(response_s, period_s) + 2 * period_s)


def loop_delay_s(parameters: Parameters) -> float:
    return parameters.period_s / loop_gain_for(parameters.period_s, parameters.response_s)


def promptness(parameters: Parameters) -> float:
    """The share of the loop's delay that is not the wait for a new reading."""
    return max(1 - parameters.refresh_s / loop_delay_s(parameters), 0.0)


def loop_gain(parameters: Parameters) -> float:
    return parameters.gain * loop_gain_for(parameters.period_s, parameters.response_s)


def var_gain(parameters: Parameters) -> float:
    """The var share for each per-unit volt that gives the loop that gain."""
    return loop_gain(parameters) / var_sensitivity_pu(parameters)


def var_sensitivity_pu(parameters: Parameters) -> float:
    return max(parameters.var_authority_pu, _LEAST_SENSITIVITY_PU)


def watt_gain(parameters: Parameters) -> float:
    return loop_gain(parameters) / max(parameters.watt_authority_pu, 2 * _LEAST_SENSITIVITY_PU)


def is_regulated(parameters: Parameters) -> bool:
    """Whether the feeder has live regulators."""
    return parameters.vars_per_watt is not None


def helping_window(parameters: Parameters) -> float:
    return 1.0 if parameters.weights is None else _WINDOW


def waits(parameters: Parameters) -> dict[str, float]:
    """By peer, the part of its request that better helpers answer before this site does."""
    return {peer: (1 - _WINDOW) * (1 - w) for peer, w in (parameters.weights or {}).items()}
