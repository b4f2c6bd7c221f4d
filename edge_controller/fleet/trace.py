"""A site's latest voltages and powers, packed, since there may be thousands of sites."""

import math
import struct

from edge_controller.base.fields import LARGEST
from edge_controller.telemetry.summary import Summary

_POINT = struct.Struct("<d4f")
_MOST_POINTS = 360  # six hours of heartbeats


class Trace:
    def __init__(self) -> None:
        self._packed = b""  # replaced whole, so that other threads can read it

    def add(self, summary: Summary, now_s: float) -> None:
        values = (*(summary.voltage_pu or (None, None)), summary.p_kw, summary.q_kvar)
        known = (math.nan if value is None or abs(value) > LARGEST else value for value in values)
        self._packed = self._packed[(1 - _MOST_POINTS) * _POINT.size :] + _POINT.pack(now_s, *known)

    def points(self, now_s: float) -> list[list[float | None]]:
        """Each has its age, the lowest and highest voltage, kW and kvar."""
        return [
            [round(now_s - at_s, 1), *(None if math.isnan(v) else round(v, 4) for v in values)]
            for at_s, *values in _POINT.iter_unpack(self._packed)
        ]
