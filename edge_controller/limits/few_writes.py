"""Steer an inverter that has a write budget: in few, large steps, and ahead of need."""

from edge_controller.api import Parameters
from edge_controller.control.ports import Limit


class FewWrites(Limit):
    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
