"""The latest message from each of a planned law's contacts."""

from collections.abc import Collection, Mapping
from typing import Self

from edge_controller.base.fields import LARGEST
from edge_controller.control.gains import clip
from edge_controller.control.signals import Values
from edge_controller.peers.messages import Envelope, RoleMessage

_STANDS_IN_FOR = 10  # lost messages


class RoleInbox:
    kind = RoleMessage

    def __init__(
        self,
        site: str,
        law: str,
        contacts: Collection[str],
        period_s: float,
        every: int,
        shadow: bool,
    ) -> None:
        """The contacts speak once in `every` cycles."""
        self._site, self._law, self._period_s, self._shadow = site, law, period_s, shadow
        self._lasts = _STANDS_IN_FOR * every + 0.5  # in the sender's periods
        self._contacts = frozenset(contacts)
        self._latest: dict[str, tuple[Values, float]] = {}  # each with when it lapses
        self.subscription = f"to/{site}/+"

    def hear(self, message: Envelope, now_s: float) -> None:
        assert isinstance(message, RoleMessage)
        ours = message.site in self._contacts and message.law == self._law
        if ours and (self._shadow or not message.shadow):
            self._latest[message.site] = message.values, now_s + self._lasts * message.period_s

    def take_over(self, old: Self) -> None:
        if (old._law, old._shadow) == (self._law, self._shadow):
            self._latest = {name: old._latest[name] for name in self._contacts & old._latest.keys()}

    def disconnect(self) -> None:
        self._latest.clear()

    def inbox(self, now_s: float) -> dict[str, Values]:
        return {name: found for name, (found, lapses_s) in self._latest.items() if lapses_s > now_s}

    def addressed(self, outbox: Mapping[str, Values]) -> list[RoleMessage]:
        return [
            RoleMessage(
                version=1,
                site=self._site,
                to=name,
                law=self._law,
                period_s=self._period_s,
                shadow=self._shadow,
                values={key: clip(value, -LARGEST, LARGEST) for key, value in values.items()},
            )
            for name, values in outbox.items()
        ]
