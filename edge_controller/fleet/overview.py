"""What the operator has heard of every site. It has no I/O and no clock."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence

from pydantic import ValidationError

from edge_controller.fleet.trace import Trace
from edge_controller.limits.stop import Order
from edge_controller.mqtt import topics
from edge_controller.telemetry.summary import LIMIT_BYTES, Summary

_MOST_SITES = 100_000


class Fleet:
    def __init__(self, expected: Sequence[str]) -> None:
        self.expected = expected
        self.summaries: dict[str, tuple[Summary, float]] = {}  # each with when it came
        self.enrolled: set[str] = set()  # the broker retains a summary of theirs, of unknown age
        self.groups: dict[str, str] = {}
        self.traces: defaultdict[str, Trace] = defaultdict(Trace)
        self.orders: dict[str, Order] = {}  # by topic
        self.ordered_at_s: dict[str, float] = {}
        self.problem: str | None = None  # why nothing can be heard
        self.slept_s = (
            0.0  # added to each time, since the monotonic clock stops while a laptop sleeps
        )
        self.minutes_problem: str | None = None  # why they are not being collected

    @property
    def names(self) -> set[str]:
        """Every site that is known to exist."""
        return {*self.expected, *self.enrolled, *self.summaries}

    def hear(self, topic: str, payload: bytes, retained: bool, now_s: float) -> None:
        now_s += self.slept_s
        try:
            if topic.startswith(f"{topics.OPERATOR}/site/") or topic == topics.STOP_ALL:
                order = Order.model_validate_json(payload[:LIMIT_BYTES])
                self.ordered_at_s[topic] = -math.inf if retained else now_s
                self.orders[topic] = order
            else:
                summary = Summary.model_validate_json(payload[:LIMIT_BYTES])
                self._take(summary, topic, retained, now_s)
        except ValidationError:
            pass  # a site that says nothing sensible shows as silent

    def _take(self, summary: Summary, topic: str, retained: bool, now_s: float) -> None:
        name = summary.site
        room = name in self.groups or len(self.groups) < _MOST_SITES
        if not room or not topic.endswith(f"/status/{name}"):
            return
        group = topic.split("/")[1]
        if retained:
            self.groups.setdefault(name, group)
            self.enrolled.add(name)
        else:
            self.groups[name], self.summaries[name] = group, (summary, now_s)
            self.traces[name].add(summary, now_s)


def natural(name: str) -> list[tuple[str, int]]:
    """So that h2 comes before h10."""
    return [(word, int(digits or -1)) for word, digits in re.findall(r"(\D*)([0-9]*)", name)]
