"""The latest note from each of a role's contacts."""

from edge_controller.api import clip
from edge_controller.laws import COORDINATED
from edge_controller.laws.coordinated import NOTE_EVERY
from edge_controller.laws.roles import LARGEST, Inbox, Outbox, Values
from edge_controller.peers.messages import Envelope, RoleMessage
from edge_controller.site.file import SiteFile

_STANDS_IN_FOR = 10  # lost notes


class RoleInbox:
    kind = RoleMessage

    def __init__(self, site: SiteFile) -> None:
        assert site.checked_plan
        self._name, self._control = site.name, site.control
        self._shadow = site.control.mode == "shadow"
        every = NOTE_EVERY if site.control.law == COORDINATED else 1
        self._lasts = _STANDS_IN_FOR * every + 0.5  # in the sender's periods
        self._contacts = frozenset(site.checked_plan.contacts())
        self._notes: dict[str, tuple[Values, float]] = {}  # each with when it lapses
        self.subscription = f"to/{site.name}/+"

    def hear(self, note: Envelope, now_s: float) -> None:
        assert isinstance(note, RoleMessage)
        ours = note.site in self._contacts and note.law == self._control.law
        if ours and (self._shadow or not note.shadow):
            self._notes[note.site] = note.values, now_s + self._lasts * note.period_s

    def take_over(self, old: "RoleInbox") -> None:
        if (old._control.law, old._shadow) == (self._control.law, self._shadow):
            self._notes = {name: old._notes[name] for name in self._contacts & old._notes.keys()}

    def disconnect(self) -> None:
        self._notes.clear()

    def inbox(self, now_s: float) -> Inbox:
        return {name: words for name, (words, lapses_s) in self._notes.items() if lapses_s > now_s}

    def addressed(self, outbox: Outbox) -> list[RoleMessage]:
        return [
            RoleMessage(
                version=1,
                site=self._name,
                to=name,
                law=self._control.law,
                period_s=self._control.period_s,
                shadow=self._shadow,
                values={key: clip(value, -LARGEST, LARGEST) for key, value in words.items()},
            )
            for name, words in outbox.items()
        ]
