"""How fast a device takes requests and answers them. No fault is needed for any of it."""

import math

from sim_plant.vendors import Vendor

_JITTER = 0.9  # of a gap, since the two ends do not time it from the same moment


class Pace:
    def __init__(self, vendor: Vendor) -> None:
        self._vendor, self._heard_at_s = vendor, -math.inf
        self.idle_s = vendor.idle_s
        self.hasty_requests = 0  # those that came too soon after another, or after connecting

    def delay_s(self, now_s: float, connected_s: float) -> float | None:
        """Until it answers a request that has come just now, or None if it does not hear it."""
        vendor = self._vendor
        if connected_s < vendor.warm_up_s:
            self.hasty_requests += 1
            return None
        since_s, self._heard_at_s = now_s - self._heard_at_s, now_s
        if since_s >= _JITTER * vendor.gap_s:
            return vendor.reply_s
        self.hasty_requests += 1
        return None if vendor.drops_hasty else vendor.gap_s + vendor.reply_s


class Paced:
    """A unit with such habits."""

    pace: Pace
