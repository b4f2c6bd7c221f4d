"""From a file's clock to local time."""

import cmath
import math
import re
from dataclasses import dataclass
from datetime import date, datetime, time
from itertools import pairwise
from zoneinfo import ZoneInfo

from edge_controller.base.tables.layout import Layout
from edge_controller.base.tables.scan import Sample
from edge_controller.base.tables.stamps import DAY_S
from edge_controller.base.tables.units import words

NOON_WITHIN_H = 3.0  # a wide zone, daylight saving and a roof that faces west come to less
_FACTS = {
    "longitude": r"(longitude|long|lon|lng)( .*)?",
    "zone": r"time ?zone|tz",
    "local zone": r"local time ?zone",
}


@dataclass(frozen=True, slots=True)
class Shift:
    seconds: float  # to add to the file's times
    said: str
    still_utc: bool = False


def to_local(layout: Layout, offsets_s: set[float], day: date, zone: str | None) -> Shift:
    """`offsets_s` are those that the stamps name, if they name any."""
    facts, times = _facts(layout.preamble), layout.times
    utc = offsets_s == {0.0} if times.zoned else times.utc or facts.get("zone") == 0
    own_h = 0.0 if utc or times.zoned else facts.get("zone")
    if zone:
        if own_h is None:
            raise ValueError("its times name no zone, so zone cannot move them. Give shift_h")
        offset = datetime.combine(day, time(12), ZoneInfo(zone)).utcoffset()
        offset_h = offset.total_seconds() / 3600 if offset else 0.0
        return Shift(3600 * (offset_h - own_h), f"times in {zone} (UTC{offset_h:+g})")
    if not utc:
        return Shift(0.0, "")
    if "local zone" in facts:
        offset_h, by = facts["local zone"], "its zone"
    elif "longitude" in facts:
        offset_h, by = round((facts["longitude"] + 180) % 360 / 15) - 12, "its longitude"
        if not (times.utc or times.zoned) and abs(offset_h) <= 1:
            return Shift(0.0, "")  # zone 0 is its own, as in Iceland
    else:
        return Shift(0.0, "times in UTC, as written", still_utc=True)
    return Shift(3600 * offset_h, f"UTC turned into standard time (UTC{offset_h:+g}) by {by}")


def noon_h(samples: list[Sample]) -> float | None:
    """The middle of the sunshine, if the samples show a whole day's."""
    peak = max(value for _, value, _ in samples)
    span_s, dark_ends = (
        samples[-1][0] - samples[0][0],
        max(samples[0][1], samples[-1][1]) < peak / 10,
    )
    if len(samples) < 8 or span_s < (8 if dark_ends else 20) * 3600:
        return None
    total, weight = 0j, 0.0
    for (time_s, value, _), (next_s, _, _) in pairwise(samples):
        if value > 0:
            weight += (energy := value * min(next_s - time_s, 3600))
            total += cmath.rect(energy, math.tau * time_s / DAY_S)
    # The midnight sun and a made-up constant have no middle.
    return cmath.phase(total) / math.tau * 24 % 24 if abs(total) > weight / 3 > 0 else None


def _facts(preamble: list[list[str]]) -> dict[str, float]:
    """A number stands after its name, or in the row below it."""
    found: dict[str, float] = {}
    for row, below in pairwise([*preamble, []]):
        for k, cell in enumerate(row):
            name, _, rest = cell.partition(":")
            places = (rest, *row[k + 1 : k + 2], *below[k : k + 1])
            texts = (place.strip().replace(",", ".") for place in places)
            numbers = [float(text) for text in texts if re.fullmatch(r"[+-]?\d{1,3}(\.\d*)?", text)]
            for fact, pattern in _FACTS.items():
                if numbers and re.fullmatch(pattern, words(name)):
                    found[fact] = -numbers[0] if re.search(r"\bw$", words(name)) else numbers[0]
    return {fact: value for fact, value in found.items() if fact == "longitude" or abs(value) <= 14}
