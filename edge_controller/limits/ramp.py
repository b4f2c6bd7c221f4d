"""No set-point moves faster than `ramp_pu_per_s`."""

from edge_controller.control.decision import Decision
from edge_controller.control.gains import clip
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit


class Ramp(Limit):
    def __init__(self, ramp_pu_per_s: float, period_s: float) -> None:
        self._step_pu = ramp_pu_per_s * period_s

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        for move in decision.moves:
            inverter, rating = image.inverters[move.index], move.rating
            last = inverter.set_point
            if move.wanted_var is not None:
                last_var, step_var = last.q_var or 0.0, self._step_pu * rating.va_max
                move.next_var = clip(move.wanted_var, last_var - step_var, last_var + step_var)
            if move.wanted_w is not None:
                last_w = rating.w_max if last.cap_w is None else last.cap_w
                p_w = (inverter.reading and inverter.reading.p_w) or 0.0
                step_w = self._step_pu * rating.w_max
                # The ramp is for the output, which a cap moves only once it is below it.
                move.next_w = clip(move.wanted_w, min(last_w, p_w) - step_w, last_w + step_w)
        return decision
