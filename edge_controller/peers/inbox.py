"""All that one site hears from the others, and what it has to say to them."""

from collections.abc import Mapping, Sequence

from edge_controller.api import Request
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision
from edge_controller.control.signals import Values
from edge_controller.peers.messages import Envelope, Message
from edge_controller.peers.requests import RequestInbox
from edge_controller.peers.roles import RoleInbox

Box = RequestInbox | RoleInbox


class SiteInbox:
    def __init__(self, requests: RequestInbox | None, roles: RoleInbox | None) -> None:
        self._requests, self._roles = requests, roles
        self.boxes: list[Box] = [box for box in (requests, roles) if box]

    def take_over(self, old: "SiteInbox") -> None:
        if self._requests and old._requests:
            self._requests.take_over(old._requests)
        if self._roles and old._roles:
            self._roles.take_over(old._roles)

    def requests(self, now_s: float) -> Mapping[str, Request] | None:
        return self._requests.heard(now_s) if self._requests else None

    def deepest_cut_pu(self) -> float:
        return self._requests.deepest_cut_pu() if self._requests else 0.0

    def values(self, now_s: float) -> Mapping[str, Values]:
        return self._roles.inbox(now_s) if self._roles else {}

    def roster(self, now_s: float) -> dict[str, tuple[Message, float]]:
        return self._requests.roster(now_s) if self._requests else {}

    def messages(self, decision: Decision, now_s: float) -> Sequence[Envelope]:
        if not decision.speaks:  # a site that cannot help is no peer
            return ()
        messages = self._roles.addressed(decision.outbox) if self._roles else []
        request = self._requests.say(decision.request, now_s) if self._requests else None
        return [request, *messages] if request else messages

    def alarms(self) -> list[Alarm]:
        return [alarm("duplicate-name")] if self._requests and self._requests.has_twin else []
