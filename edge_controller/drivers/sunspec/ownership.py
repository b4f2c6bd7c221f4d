"""Which registers of one control function hold our values, and what they held before. No I/O.

A point is ours from just before we write it until it is seen to hold something else: what we put
back, or another master's value. So a write that was never confirmed still counts.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from sunspec_maps.controls import Channel, Registers

LAG_S = 1.2  # a read-back may trail a write by a second
_REMEMBERED = 32  # values of one point, any of which a late read-back may show
_BAND_PCT = 25  # the state file bounds our caps from below in such steps, to spare the card


@dataclass(slots=True)
class _Point:
    found: int
    written: deque[int] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    lags_until_s: float = -math.inf  # till then it may still read as found
    seen: bool = False  # holding a value of ours
    returning: bool = False  # `found` has been written back
    inherited: bool = False  # from an earlier run


class Ownership:
    def __init__(self, saved: dict[str, int]) -> None:
        """`saved` is what `entries` gave in an earlier run."""
        self._points: dict[str, _Point] = {}
        self.shown: Registers = {}  # as last read
        self.phantom = saved.get("phantom")  # a value that reads as a limit, and is none
        self._lowest_pct = saved.get("lowest_pct", 100)
        self._rounds = bool(saved.get("rounds"))  # it does not read back exactly what is written
        self._echoes = False  # it has been seen to
        for key, raw in saved.items():
            name, _, part = key.partition(".")
            if part == "found":
                ours = (saved[k] for k in (f"{name}.0", f"{name}.1") if k in saved)
                self._points[name] = _Point(raw, deque(ours, _REMEMBERED), inherited=True)
        self._saved = saved

    def __bool__(self) -> bool:
        return bool(self._points)

    def owns(self, name: str) -> bool:
        return name in self._points

    @property
    def taken(self) -> bool:
        """By this run, and not only by an earlier one."""
        return not all(point.inherited for point in self._points.values())

    @property
    def found(self) -> Registers:
        """What is to be put back."""
        return {name: point.found for name, point in self._points.items()}

    @property
    def theirs(self) -> Registers:
        """The registers as they would be without us."""
        return self.shown | self.found

    def observe(self, channel: Channel, now_s: float) -> bool:
        """Take a fresh read. Returns whether somebody else has changed what we were holding."""
        shown, before = channel.read(), self.shown
        self.shown, value, enable = shown, channel.value_point, channel.function.enable
        if shown[value] != self.phantom:
            self.phantom = None
        changed = False
        for name, point in list(self._points.items()):
            raw = shown.get(name)
            if raw == point.found and not point.returning and now_s < point.lags_until_s:
                continue
            if raw not in (None, point.found) and self._is_ours(channel, name, point):
                point.seen = True
            elif raw != point.found or point.returning or raw not in point.written:
                changed |= point.seen and not point.returning and not point.inherited
                del self._points[name]
        if not self.owns(value) and not channel.is_idle(shown[value]) and self.phantom is None:
            self._points.pop(enable, None)  # it now serves their value
        disabled = bool(before.get(enable)) and not shown[enable]
        return changed or (disabled and self.owns(value) and not self._points[value].returning)

    def intend(self, channel: Channel, name: str, raw: int, now_s: float) -> None:
        """Before a write. Save the `entries` on disk between the two."""
        if name not in self._points:
            if raw == self.shown[name] and name != channel.value_point:
                return
            unreal = name == channel.value_point and self.phantom is not None
            self._points[name] = _Point(channel.idle if unreal else self.shown[name])
        point = self._points[name]
        if point.returning or not point.written or point.inherited:
            point.lags_until_s = now_s + LAG_S
        point.returning = point.inherited = False
        if not point.written or point.written[-1] != raw:
            point.written.append(raw)
        if name == channel.value_point and channel.is_cap:
            band_pct = int(channel.percent(raw) // _BAND_PCT * _BAND_PCT)
            self._lowest_pct = min(self._lowest_pct, band_pct)

    def give_back(self, name: str) -> None:
        """Before `found` is written."""
        self._points[name].returning = True

    def drop(self, name: str) -> None:
        self._points.pop(name, None)

    def entries(self, channel: Channel, linger: bool) -> dict[str, int]:
        """For the state file. What was put back lingers there, since it may soon be taken again."""
        entries = {}
        for key, raw in self._saved.items() if linger else ():
            name = key.partition(".")[0]
            as_found = self._saved.get(f"{name}.found") in (self.shown.get(name), channel.idle)
            if name in self.shown and not self.owns(name) and as_found:
                entries[key] = raw
        for name, point in self._points.items():
            entries[f"{name}.found"] = point.found
            if name != channel.value_point:
                ours = list(dict.fromkeys(reversed(point.written)))[:2]
                entries |= {f"{name}.{k}": raw for k, raw in enumerate(ours)}
        if not entries:
            self._lowest_pct = 100
        elif channel.is_cap:
            entries["lowest_pct"] = self._lowest_pct
        if entries and self.phantom is not None:
            entries["phantom"] = self.phantom
        if entries and self._rounds:
            entries["rounds"] = 1
        self._saved = entries
        return entries

    def _is_ours(self, channel: Channel, name: str, point: _Point) -> bool:
        raw = self.shown[name]
        if name != channel.value_point:
            return raw in point.written
        if raw == self.phantom:  # it shows nothing of what is written
            return True
        if point.inherited:
            in_band = not channel.is_cap or self._lowest_pct <= channel.percent(raw) < 100
            return in_band and (self._rounds or channel.is_marked(raw))
        if raw in point.written:
            self._echoes |= not self._rounds
            return True
        if not self._echoes and channel.is_near(raw, point.written[-1]):
            self._rounds = True
            point.written.append(raw)
            return True
        return False
