"""Keep our cap off a battery's discharge."""

from collections.abc import Sequence

from edge_controller.api import Parameters
from edge_controller.control.ports import Limit


class BatteryGuard(Limit):
    def __init__(
        self, parameters: Parameters, cap_discharge: Sequence[bool], import_sign: int
    ) -> None:
        self._parameters, self._cap_discharge = parameters, cap_discharge
        self._import_sign = import_sign
