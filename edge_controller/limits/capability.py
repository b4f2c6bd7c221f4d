"""From the site's set-point to each inverter's: the same share of its own rating, within bounds."""

from edge_controller.control.decision import Decision, Move
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit
from edge_controller.control.signals import RELEASED, Rating


class Capability(Limit):
    def __init__(self, max_var_pu: float, max_curtail_pu: float) -> None:
        self._max_var_pu, self._max_curtail_pu = max_var_pu, max_curtail_pu
        self._rating: Rating | None = None
        self._bounds = 0.0, 0.0, 0.0  # of that one: the least and most vars, and the lowest cap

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
            if rating is not self._rating:
                self._rate(rating)
            low_var, high_var, low_w = self._bounds
            use_vars = (low_var or high_var) and image.vars_allowed and not inverter.vars_reversed
            wanted_var = share * (high_var if share > 0 else -low_var) if use_vars else None
            cuts = decision.cap_pu < 1 or inverter.set_point.cap_w is not None
            use_cap = cuts and rating.lowest_cap_pu < 1 and self._max_curtail_pu
            wanted_w = decision.cap_pu * rating.w_max if use_cap else None
            moves.append(Move(index, rating, wanted_var, low_var, high_var, wanted_w, low_w))
        decision.moves = moves
        return decision

    def _rate(self, rating: Rating) -> None:
        low_w = max(rating.lowest_cap_pu, 1 - self._max_curtail_pu) * rating.w_max
        self._rating, self._bounds = rating, (*rating.var_range(self._max_var_pu), low_w)
