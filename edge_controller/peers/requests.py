"""The latest word from each peer, and when this site has something to say."""

import math
from dataclasses import replace

from edge_controller.api import Parameters, Request
from edge_controller.control.gains import waits
from edge_controller.control.signals import NO_REQUEST
from edge_controller.peers.messages import Envelope, Message

# In the sender's periods.
_REQUEST_LASTS = 5.5
_HEARTBEAT = 10
_BEAT_LASTS = 25  # two beats, and still time to take over before the group counts as gone
_GONE_AFTER = 35

# Only the first few by name keep up the heartbeat, so that a larger group costs no more.
_BEAT_KEEPERS = 4

# By how much a site must outbid the leader to speak. Noise alone would have many take turns.
_OUTBID = {"absorb": 0.02, "inject": 0.02, "curtail_pu": 0.003}
_MOST_LEADERS = 6  # for each kind. A branch that ranks lower is heard once its request has grown.
# A peer that has cut all its watts and still asks gains nothing by ours. An older one never stops.
_AT_ZERO_PU, _FUTILE_S = 0.99, 600.0
_TWIN_AFTER = 4  # messages in our name that we did not send
_MOST_BACKLOG = 60  # of our own, which a slow link may return all at once
_MOST_REQUESTS = 1000  # so that a flood of made-up names cannot fill the memory


class RequestInbox:
    kind = Message
    subscription = "request/+"

    def __init__(self, site: str, shadow: bool, parameters: Parameters) -> None:
        self._waits = waits(parameters)
        self._site = site
        self._period_s = parameters.period_s
        self._shadow = shadow
        self._requests: dict[str, tuple[Message, float]] = {}  # each with when it lapses
        self._at_zero_since_s: dict[str, float] = {}
        self._present_until_s = -math.inf
        self._said_at_s = self._heard_at_s = -math.inf
        self._own = NO_REQUEST
        self._led: list[str] = []
        self._unreturned = 0
        self._roster: dict[str, tuple[Message, float]] = {}  # from the longest silent on
        self._keepers: dict[str, float] = {}  # the last few with earlier names, and until when

    def hear(self, message: Envelope, now_s: float) -> None:
        assert isinstance(message, Message)
        if message.site == self._site:  # the broker returns each of our own messages once
            self._unreturned = max(self._unreturned - 1, -_TWIN_AFTER)
        else:
            self._roster.pop(message.site, None)
            if len(self._roster) < _MOST_REQUESTS:
                self._roster[message.site] = message, now_s
        # Nothing answers a shadow site's requests, so they grow to their limits.
        if message.site == self._site or (message.shadow and not self._shadow):
            return
        self._heard_at_s = now_s
        until_s = now_s + _GONE_AFTER * message.period_s
        self._present_until_s = max(self._present_until_s, until_s)
        if message.site < self._site:
            self._keepers.pop(message.site, None)
            self._keepers[message.site] = now_s + _BEAT_LASTS * message.period_s
            if len(self._keepers) > _BEAT_KEEPERS:
                del self._keepers[next(iter(self._keepers))]
        self._requests.pop(message.site, None)
        asks = message.absorb or message.inject or message.curtail_pu
        if asks and len(self._requests) < _MOST_REQUESTS:
            self._requests[message.site] = message, now_s + _REQUEST_LASTS * message.period_s
        if message.curtail_pu < _AT_ZERO_PU:
            self._at_zero_since_s.pop(message.site, None)
        elif message.site in self._requests:
            self._at_zero_since_s.setdefault(message.site, now_s)

    @property
    def has_twin(self) -> bool:
        return self._unreturned <= 1 - _TWIN_AFTER

    def roster(self, now_s: float) -> dict[str, tuple[Message, float]]:
        """Each peer's last message, and when it came."""
        while self._roster:
            message, at_s = next(iter(self._roster.values()))
            if now_s - at_s <= _GONE_AFTER * message.period_s:
                break
            del self._roster[message.site]
        return self._roster.copy()

    def take_over(self, old: "RequestInbox") -> None:
        for message, at_s in old._roster.values():
            self.hear(message, at_s)
        self._unreturned, self._led = old._unreturned, old._led

    def disconnect(self) -> None:
        self._roster.clear()
        self._requests.clear()
        self._keepers.clear()
        self._present_until_s = self._said_at_s = -math.inf

    def heard(self, now_s: float) -> dict[str, Request] | None:
        """None when the peers are gone."""
        for site, (message, lapses_s) in list(self._requests.items()):
            if lapses_s <= now_s:
                del self._requests[site]
                if self._fell_silent(message, now_s):
                    self._present_until_s = -math.inf
        if now_s > self._present_until_s:
            return None
        heard = {site: message.request for site, (message, _) in self._requests.items()}
        for site in [*self._at_zero_since_s]:
            if site not in heard:
                del self._at_zero_since_s[site]
            elif now_s - self._at_zero_since_s[site] > _FUTILE_S:
                heard[site] = replace(heard[site], curtail_pu=0.0)
        return heard

    def say(self, request: Request, now_s: float) -> Message | None:
        """Only the largest requests matter, so the other sites keep to a heartbeat, or silent."""
        absorb, inject = round(request.absorb, 4), round(request.inject, 4)
        curtail_pu = round(request.curtail_pu, 4)
        before, self._own = self._own, Request(absorb=absorb, inject=inject, curtail_pu=curtail_pu)
        leads = [kind for kind in _OUTBID if getattr(self._own, kind) and self._leads(kind, before)]
        due = now_s - self._said_at_s > (_HEARTBEAT - 0.5) * self._period_s
        if due and len(self._keepers) == _BEAT_KEEPERS:
            due = min(self._keepers.values()) < now_s
        # One more message after leading withdraws the request, sooner than it would lapse.
        # A crowd that was only outranked has nothing to withdraw.
        outranked = all(getattr(self._own, kind) > getattr(before, kind) for kind in self._led)
        withdraws = self._led and not (outranked and len(self._requests) > 3 * _MOST_LEADERS)
        speaks, self._led = leads or withdraws or due, leads
        if not speaks:
            return None
        self._said_at_s, self._unreturned = now_s, min(self._unreturned + 1, _MOST_BACKLOG)
        return Message(
            version=1,
            site=self._site,
            period_s=self._period_s,
            shadow=self._shadow,
            absorb=absorb,
            inject=inject,
            curtail_pu=curtail_pu,
        )

    def _fell_silent(self, lapsed: Message, now_s: float) -> bool:
        """While a peer asks for more than we do, someone speaks in every cycle."""
        silent = now_s - self._heard_at_s >= (_REQUEST_LASTS - 1) * lapsed.period_s
        return silent and any(
            getattr(lapsed, kind) > getattr(self._own, kind) + 2 * _OUTBID[kind] for kind in _OUTBID
        )

    def _leads(self, kind: str, before: Request) -> bool:
        """The name breaks a tie, or a whole group at its limit would talk at once."""
        handicap, ahead = 0.0 if kind in self._led else _OUTBID[kind], 0
        bid = getattr(self._own, kind) - handicap, self._site
        # What we hear is a cycle old. Where all rise together, each would think itself first.
        standing = getattr(before, kind) - handicap, self._site
        for site, (message, _) in self._requests.items():
            if theirs := getattr(message, kind):
                ahead += (theirs, site) > standing
                if ahead == _MOST_LEADERS or bid <= (self._bearing(message, kind), site):
                    return False
        return True

    def _bearing(self, message: Message, kind: str) -> float:
        """A request for vars from another branch of the feeder does not stand for ours."""
        value: float = getattr(message, kind)
        return (
            value
            if kind == "curtail_pu" or value >= 1
            else value - self._waits.get(message.site, 0.0)
        )
