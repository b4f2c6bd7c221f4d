"""When each alarm that stands began."""

from collections.abc import Iterable
from typing import NamedTuple

from edge_controller.control.alarms import Alarm

_CLEARS_AFTER = 5  # cycles, so that an alarm that flickers keeps its start


class Standing(NamedTuple):
    code: str
    severity: str
    since_unix_s: float
    text: str


class AlarmClock:
    def __init__(self) -> None:
        self._known: dict[Alarm, tuple[Standing, int]] = {}  # each with its last cycle
        self._cycle = 0

    def date(self, alarms: Iterable[Alarm], unix_s: float) -> list[Standing]:
        """Call it once a cycle."""
        self._cycle += 1
        known, standing = self._known, []
        for alarm in [a for a, (_, last) in known.items() if self._cycle - last > _CLEARS_AFTER]:
            del known[alarm]
        for alarm in dict.fromkeys(alarms):
            new = Standing(alarm.code, alarm.severity, round(unix_s, 3), alarm.text)
            standing.append(known[alarm][0] if alarm in known else new)
            known[alarm] = standing[-1], self._cycle
        return standing
