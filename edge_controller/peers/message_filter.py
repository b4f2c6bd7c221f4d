"""Let through only the messages worth hearing, and count the rest."""

from collections import OrderedDict
from dataclasses import dataclass, field

from edge_controller.peers import messages
from edge_controller.peers.messages import Envelope, Kind

REASONS = ("oversized", "malformed", "replayed", "flooding", "retained")
_MOST_TOPICS = 5000
_RUNS_KEPT = 16  # for each sender
_BURST_S = 10.0  # of its allowance, which a link that stalled may deliver at once
_FLOOD_DROPS = 200  # in one second


@dataclass(slots=True)
class _Sender:
    allowance: float
    seen_at_s: float
    counts: dict[str | None, int] = field(default_factory=dict)  # the highest in each run


class MessageFilter:
    def __init__(self, period_s: float) -> None:
        self._rate_per_s = max(10.0, 5 / period_s)  # on one topic; a peer may be faster than we are
        self._senders: OrderedDict[str, _Sender] = OrderedDict()
        self._second, self._drops_in_it = 0, 0
        self.dropped = dict.fromkeys(REASONS, 0)

    @property
    def flooded(self) -> bool:
        return self._drops_in_it > _FLOOD_DROPS

    def take(
        self, topic: str, payload: bytes, retained: bool, kind: type[Kind], now_s: float
    ) -> Kind | None:
        """`topic` is below the group's own. The cheapest checks come first."""
        if int(now_s) != self._second:
            self._second, self._drops_in_it = int(now_s), 0
        sender = self._sender(topic, now_s)
        if retained:  # it is of unknown age
            reason = "retained"
        elif sender.allowance < 1:
            reason = "flooding"
        elif len(payload) > messages.LIMIT_BYTES:
            reason = "oversized"
        elif (message := messages.parse(payload, kind)) is None or message.topic != topic:
            reason = "malformed"
        elif not _is_new(sender, message):
            reason = "replayed"
        else:
            sender.allowance -= 1
            return message
        sender.allowance = max(sender.allowance - 1, 0.0)
        self.dropped[reason] += 1
        self._drops_in_it += 1
        return None

    def _sender(self, topic: str, now_s: float) -> _Sender:
        most = _BURST_S * self._rate_per_s
        sender = self._senders.setdefault(topic, _Sender(most, now_s))
        sender.allowance = min(
            sender.allowance + (now_s - sender.seen_at_s) * self._rate_per_s, most
        )
        sender.seen_at_s = now_s
        self._senders.move_to_end(topic)
        if len(self._senders) > _MOST_TOPICS:
            self._senders.popitem(last=False)
            self._drops_in_it += 1  # made-up names are a flood too
        return sender


def _is_new(sender: _Sender, message: Envelope) -> bool:
    """A sender that has never numbered its messages need not."""
    if message.run is None:
        return not sender.counts
    if message.count <= sender.counts.get(message.run, -1):
        return False
    sender.counts.pop(message.run, None)
    sender.counts[message.run] = message.count
    if len(sender.counts) > _RUNS_KEPT:
        del sender.counts[next(iter(sender.counts))]
    return True
