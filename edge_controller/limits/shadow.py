"""In shadow, everything is decided and nothing is written."""

from edge_controller.control.decision import Decision
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit


class Shadow(Limit):
    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        decision.writes, decision.targets = False, {}
        return decision
