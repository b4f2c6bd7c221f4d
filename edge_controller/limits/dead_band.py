"""A change too small to be worth a write is not made. It ends each inverter's set-point."""

from edge_controller.control.decision import Decision
from edge_controller.control.gains import clip
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit
from edge_controller.control.signals import InverterSetPoint


class DeadBand(Limit):
    def __init__(self, dead_band_pu: float) -> None:
        self._band_pu = dead_band_pu

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        for move in decision.moves:
            inverter, w_max = image.inverters[move.index], move.rating.w_max
            last, band = inverter.set_point, self._band_pu * move.rating.va_max
            q_var = cap_w = None
            if move.wanted_var is not None:
                stops = move.low_var, 0.0, move.high_var
                q_var = _steady(last.q_var or 0.0, move.wanted_var, move.next_var, stops, band)
                inverter.var_share = q_var and q_var / (stops[2] if q_var > 0 else -stops[0])
            if move.wanted_w is not None:
                last_w = w_max if last.cap_w is None else last.cap_w
                cap_w = _steady(last_w, move.wanted_w, move.next_w, (move.low_w, w_max), band)
                # An idle 100 % would outrank some inverters' own export cap.
                cap_w = cap_w if cap_w < w_max else None
            if q_var != last.q_var or cap_w != last.cap_w:
                decision.set_points[move.index] = InverterSetPoint(q_var=q_var, cap_w=cap_w)
        return decision


def _steady(
    last: float, wanted: float, ramped: float, stops: tuple[float, ...], band: float
) -> float:
    """Stay put within the band, but always come to rest exactly on a bound or on idle."""
    value = ramped if abs(wanted - last) > band else last
    if ramped == wanted:
        for stop in stops:
            if abs(wanted - stop) <= band / 2:
                value = stop
    return clip(value, stops[0], stops[-1])
