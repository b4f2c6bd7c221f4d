"""The latest word from each peer, and when this site has something to say."""

import math
from dataclasses import replace
from operator import attrgetter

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
_OUTBID = (0.02, 0.02, 0.003)
_KINDS, _CUT = [attrgetter(kind) for kind in ("absorb", "inject", "curtail_pu")], 2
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
        self._requests: dict[str, Request] = {}
        self._heard: dict[str, Request] = {}
        self._lapses_s: dict[str, float] = {}  # of each of those
        self._first_lapse_s = math.inf  # none is earlier
        self._periods_s: dict[str, float] = {}
        self._cutting: dict[str, float] = {}  # those that ask for a cut, and since when for all
        self._present_until_s = -math.inf
        self._said_at_s = self._heard_at_s = -math.inf
        self._own = (0.0, 0.0, 0.0)  # as last rounded, in the order of _KINDS
        self._led: list[int] = []
        self._unreturned = 0
        self._roster: dict[str, tuple[Message, float]] = {}
        self._keepers: dict[str, float] = {}  # the last few with earlier names, and until when

    def hear(self, message: Envelope, now_s: float) -> None:
        assert type(message) is Message
        site, period_s = message.site, message.period_s
        if site == self._site:  # the broker returns each of our own messages once
            self._unreturned = max(self._unreturned - 1, -_TWIN_AFTER)
            return
        if site in self._roster or len(self._roster) < _MOST_REQUESTS:
            self._roster[site] = message, now_s
        # Nothing answers a shadow site's requests, so they grow to their limits.
        if message.shadow and not self._shadow:
            return
        self._heard_at_s = now_s
        if (until_s := now_s + _GONE_AFTER * period_s) > self._present_until_s:
            self._present_until_s = until_s
        if site < self._site:
            self._keepers.pop(site, None)
            self._keepers[site] = now_s + _BEAT_LASTS * period_s
            if len(self._keepers) > _BEAT_KEEPERS:
                del self._keepers[next(iter(self._keepers))]
        request, requests = message.request, self._requests
        if request is NO_REQUEST:
            if site in requests:
                del requests[site], self._lapses_s[site], self._periods_s[site]
        elif site in requests or len(requests) < _MOST_REQUESTS:
            requests[site], self._lapses_s[site] = request, now_s + _REQUEST_LASTS * period_s
            self._periods_s[site] = period_s
            if self._lapses_s[site] < self._first_lapse_s:
                self._first_lapse_s = self._lapses_s[site]
        if request.curtail_pu and site in requests:
            since_s = min(self._cutting.get(site, now_s), now_s)
            self._cutting[site] = since_s if request.curtail_pu >= _AT_ZERO_PU else math.inf
        elif self._cutting:
            self._cutting.pop(site, None)

    @property
    def has_twin(self) -> bool:
        return self._unreturned <= 1 - _TWIN_AFTER

    def roster(self, now_s: float) -> dict[str, tuple[Message, float]]:
        """Each peer's last message, and when it came."""
        self._roster = {
            site: (message, at_s)
            for site, (message, at_s) in self._roster.items()
            if now_s - at_s <= _GONE_AFTER * message.period_s
        }
        return self._roster.copy()

    def take_over(self, old: "RequestInbox") -> None:
        for message, at_s in sorted(old._roster.values(), key=lambda heard: heard[1]):
            self.hear(message, at_s)
        self._unreturned, self._led = old._unreturned, old._led

    def disconnect(self) -> None:
        for table in (self._roster, self._requests, self._lapses_s, self._periods_s):
            table.clear()
        self._cutting.clear()
        self._keepers.clear()
        self._present_until_s = self._said_at_s = -math.inf

    def heard(self, now_s: float) -> dict[str, Request] | None:
        """None when the peers are gone."""
        if self._first_lapse_s <= now_s:
            for site in [site for site, lapses_s in self._lapses_s.items() if lapses_s <= now_s]:
                self._lapse(site, now_s)
            self._first_lapse_s = min(self._lapses_s.values(), default=math.inf)
        if now_s > self._present_until_s:
            return None
        self._heard = self._requests.copy()
        for site, at_zero_s in self._cutting.items():
            if now_s - at_zero_s > _FUTILE_S:
                self._heard[site] = replace(self._heard[site], curtail_pu=0.0)
        return self._heard

    def deepest_cut_pu(self) -> float:
        """Of those that `heard` last gave."""
        if not self._cutting:
            return 0.0
        return max(request.curtail_pu for request in (NO_REQUEST, *self._heard.values()))

    def say(self, request: Request, now_s: float) -> Message | None:
        """Only the largest requests matter, so the other sites keep to a heartbeat, or silent."""
        before = self._own
        own = self._own = (
            request.absorb and round(request.absorb, 4),
            request.inject and round(request.inject, 4),
            request.curtail_pu and round(request.curtail_pu, 4),
        )
        leads = [k for k in (0, 1, 2) if own[k] and self._leads(k, before[k])] if any(own) else []
        led, self._led = self._led, leads
        if not (leads or self._beat_is_due(now_s) or (led and self._withdraws(led, before))):
            return None
        self._said_at_s, self._unreturned = now_s, min(self._unreturned + 1, _MOST_BACKLOG)
        return Message(
            version=1,
            site=self._site,
            period_s=self._period_s,
            shadow=self._shadow,
            absorb=own[0],
            inject=own[1],
            curtail_pu=own[2],
        )

    def _beat_is_due(self, now_s: float) -> bool:
        if now_s - self._said_at_s <= (_HEARTBEAT - 0.5) * self._period_s:
            return False
        return len(self._keepers) < _BEAT_KEEPERS or min(self._keepers.values()) < now_s

    def _withdraws(self, led: list[int], before: tuple[float, ...]) -> bool:
        """One more message after leading withdraws the request, sooner than it would lapse.

        A crowd that was only outranked has nothing to withdraw.
        """
        outranked = all(self._own[k] > before[k] for k in led)
        return not (outranked and len(self._requests) > 3 * _MOST_LEADERS)

    def _lapse(self, site: str, now_s: float) -> None:
        """While a peer asks for more than we do, someone speaks in every cycle."""
        lapsed, period_s = self._requests.pop(site), self._periods_s.pop(site)
        del self._lapses_s[site]
        self._cutting.pop(site, None)
        silent = now_s - self._heard_at_s >= (_REQUEST_LASTS - 1) * period_s
        if silent and any(_KINDS[k](lapsed) > self._own[k] + 2 * _OUTBID[k] for k in (0, 1, 2)):
            self._present_until_s = -math.inf

    def _leads(self, k: int, before: float) -> bool:
        """The name breaks a tie, or a whole group at its limit would talk at once."""
        handicap, ahead, kind = 0.0 if k in self._led else _OUTBID[k], 0, _KINDS[k]
        bid = self._own[k] - handicap, self._site
        # What we hear is a cycle old. Where all rise together, each would think itself first.
        standing = before - handicap, self._site
        for site, request in self._requests.items():
            if theirs := kind(request):
                ahead += (theirs, site) > standing
                # A request for vars from another branch of the feeder does not stand for ours.
                if k != _CUT and theirs < 1:
                    theirs -= self._waits.get(site, 0.0)
                if ahead == _MOST_LEADERS or bid <= (theirs, site):
                    return False
        return True
