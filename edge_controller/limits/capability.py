"""From the site's set-point to each inverter's: the same share of its own rating, within bounds."""

from edge_controller.control.decision import Decision, Move
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit
from edge_controller.control.signals import RELEASED


class Capability(Limit):
    def __init__(self, max_var_pu: float, max_curtail_pu: float) -> None:
        self._max_var_pu, self._max_curtail_pu = max_var_pu, max_curtail_pu

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        moves, share = [], decision.var_share
        for index, inverter in enumerate(image.inverters):
            reading = inverter.reading
            if reading is None or decision.law is None or (rating := reading.rating) is None:
                decision.set_points.append(RELEASED)
                continue
            decision.set_points.append(inverter.set_point)
            if not decision.acts or inverter.doubted:
                continue
            low_var, high_var = rating.var_range(self._max_var_pu)
            use_vars = (low_var or high_var) and image.vars_allowed and not inverter.vars_reversed
            wanted_var = share * (high_var if share > 0 else -low_var) if use_vars else None
            use_cap = rating.lowest_cap_pu < 1 and self._max_curtail_pu
            wanted_w = decision.cap_pu * rating.w_max if use_cap else None
            low_w = max(rating.lowest_cap_pu, 1 - self._max_curtail_pu) * rating.w_max
            moves.append(Move(index, rating, wanted_var, low_var, high_var, wanted_w, low_w))
        decision.moves = moves
        return decision
