"""A site's minutes as arrays.

Time is summed in whole microseconds, so the figures do not depend on how the minutes were cut up.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_controller.telemetry.history.minutes import MINUTE_MS, Powers, Situation, Unit, Voltages
from edge_controller.telemetry.history.schema import BP
from hil_rig.pilot.sources import Series
from sim_plant.ieee1547 import Array

DAY = 1440  # minutes
KINDS = ("control", "shadow")
FIRST_MINUTE = 26_297_280  # of 2020; before that, the clock was not set
_US = 1e6
_MOST_PARTS = 4  # of one minute, each from another history
_MOST_CELLS = 30_000_000  # inverters times minutes, at one site

Columns = dict[str, np.ndarray]


class UnusableError(Exception):
    """Its text is a key of `gaps.REASONS`."""


class Window(NamedTuple):
    """In minutes. Both ends count."""

    first_local: int
    last_local: int
    latest: int  # of Unix time; after that, the clock was wrong


@dataclass(frozen=True, slots=True, kw_only=True)
class Inverter:
    """Each array has an entry for each of its site's minutes, and NaN where it was not read."""

    w_max: float
    p_w: Array
    q_var: Array  # its size, whichever way
    held_share: Array
    held_p_w: Array
    free_p_w: Array


@dataclass(frozen=True, slots=True, kw_only=True)
class Spell:
    """The part of each minute that had a voltage, and was in control; or that was not."""

    start_s: Array  # of local time
    end_s: Array
    measured_s: Array
    over_s: Array
    under_s: Array
    lowest_pu: Array
    v_low_pu: Array  # means
    v_high_pu: Array
    highest_pu: Array


@dataclass(frozen=True, slots=True, kw_only=True)
class Site:
    """Each array has an entry for each minute that was recorded."""

    name: str
    limits_pu: tuple[float, float]  # the last that it had
    minute: np.ndarray  # of Unix time
    local_minute: np.ndarray
    seconds: Array
    control_s: Array
    measured_s: Array  # with a voltage
    v_low_pu: Array  # means, NaN with no voltage
    v_high_pu: Array
    peak_pu: Array
    over_s: Array
    under_s: Array
    spells: dict[str, Spell]  # by kind
    modes_s: dict[str, float]
    laws_s: dict[str, float]  # while in control
    inverters: dict[str, Inverter]
    span_s: float  # from the start of its first cycle to the end of its last
    undated_s: float  # left out, since the gateway's clock was wrong


def site_of(name: str, series: Sequence[Series], window: Window) -> Site:
    """Raises UnusableError."""
    situations = list(dict.fromkeys(s.head for s in series if isinstance(s.head, Situation)))
    if not situations:
        raise UnusableError("empty")
    rows = _columns(series, situations, Voltages._fields)
    rows = _picked(rows, _counted_once(rows))

    def each(values: Sequence[float]) -> np.ndarray:
        picked: np.ndarray = np.array(values)[rows["head"]]
        return picked

    rows["local"] = rows["minute"] + each([head.utc_offset_s // 60 for head in situations])
    rows["steered"] = each([head.mode == "control" for head in situations])
    dated = (rows["minute"] >= FIRST_MINUTE) & (rows["minute"] <= window.latest)
    wanted = (rows["local"] >= window.first_local) & (rows["local"] <= window.last_local)
    undated_s = float((rows["cycles"] * rows["us"])[wanted & ~dated].sum() / _US)
    if not (dated & wanted).any():
        raise UnusableError("undated" if undated_s else "empty")
    rows = _picked(rows, dated & wanted)
    minutes, place = np.unique(rows["minute"], return_inverse=True)
    whole, us = _spell(rows, place), rows["cycles"] * rows["us"]
    modes_us, laws_us = defaultdict[str, float](float), defaultdict[str, float](float)
    for head, total_us in zip(situations, np.bincount(rows["head"], us), strict=False):
        if total_us:
            modes_us[head.mode] += float(total_us)
            if head.mode == "control":
                laws_us[head.law or "own settings"] += float(total_us)
    ends_ms = MINUTE_MS * rows["minute"] + rows["last_ms"]
    last = situations[rows["head"][ends_ms.argmax()]]
    span_s = (ends_ms.max() - (MINUTE_MS * rows["minute"] + rows["first_ms"]).min()) / 1000
    spells = {}
    for kind, steered in zip(KINDS, (True, False), strict=True):
        if (own := (rows["steered"] == steered) & (rows["measured"] > 0)).any():
            part = _picked(rows, own)
            spells[kind] = _spell(part, np.unique(part["minute"], return_inverse=True)[1])
    return Site(
        name=name,
        limits_pu=(last.v_min_pu, last.v_max_pu),
        minute=minutes,
        local_minute=_most(place, rows["local"]).astype(int),
        seconds=np.bincount(place, us) / _US,
        control_s=np.bincount(place, us * rows["steered"]) / _US,
        measured_s=whole.measured_s,
        v_low_pu=whole.v_low_pu,
        v_high_pu=whole.v_high_pu,
        peak_pu=whole.highest_pu,
        over_s=whole.over_s,
        under_s=whole.under_s,
        spells=spells,
        modes_s={mode: total_us / _US for mode, total_us in modes_us.items()},
        laws_s={law: total_us / _US for law, total_us in laws_us.items()},
        inverters=_inverters(series, minutes, _key(rows, minutes, place)),
        # In whole periods, since a cycle's time wavers by how long its poll took.
        span_s=(round(span_s / last.period_s) + 1) * last.period_s,
        undated_s=undated_s,
    )


def _columns(
    series: Sequence[Series], heads: Sequence[Situation | Unit], fields: Sequence[str]
) -> Columns:
    """The rows under those heads, each with its head's number, its period and its source."""
    numbers = {head: number for number, head in enumerate(heads)}
    own = [one for one in series if one.head in numbers]
    counts = [len(one.rows) for one in own]
    table = np.empty((len(fields), sum(counts)), np.int64)  # each column in one piece, for speed
    np.concatenate([one.rows.T for one in own], axis=1, out=table)
    return dict(zip(fields, table, strict=True)) | {
        "head": np.repeat([numbers[one.head] for one in own], counts),
        "us": np.repeat([float(round(_US * one.head.period_s)) for one in own], counts),
        "source": np.repeat([one.source for one in own], counts),
    }


def _picked(rows: Columns, pick: np.ndarray) -> Columns:
    return rows if pick.all() else {key: column[pick] for key, column in rows.items()}


def _key(rows: Columns, minutes: np.ndarray, place: np.ndarray) -> np.ndarray:
    """One number for each source and minute."""
    key: np.ndarray = rows["source"] * len(minutes) + place
    return key


def _counted_once(rows: Columns) -> np.ndarray:
    """Of the histories that have a minute, the fullest counts, and any that it does not overlap."""
    if (rows["source"] == rows["source"][0]).all():
        return np.ones(len(rows["source"]), bool)
    minutes, place = np.unique(rows["minute"], return_inverse=True)
    keys, part = np.unique(_key(rows, minutes, place), return_inverse=True)
    first_ms, last_ms = -_most(part, -rows["first_ms"]), _most(part, rows["last_ms"])
    minute, kept = keys % len(minutes), np.zeros(len(keys), bool)
    left = np.lexsort((-np.bincount(part, rows["cycles"] * rows["us"]), minute))
    for _ in range(_MOST_PARTS):
        _, starts, of = np.unique(minute[left], return_index=True, return_inverse=True)
        fullest = left[starts][of]
        kept[fullest] = True
        left = left[(last_ms[left] < first_ms[fullest]) | (first_ms[left] > last_ms[fullest])]
    counted: np.ndarray = kept[part]
    return counted


def _most(place: np.ndarray, values: np.ndarray) -> Array:
    most = np.full(place.max() + 1, -np.inf)
    np.maximum.at(most, place, values.astype(float))
    return most


def _spell(rows: Columns, place: np.ndarray) -> Spell:
    measured_us, over_us, under_us, low, high = (
        np.bincount(place, rows[key] * rows["us"])
        for key in ("measured", "over", "under", "low_sum_bp", "high_sum_bp")
    )
    began_s = 60.0 * rows["local"]
    return Spell(
        start_s=-_most(place, -began_s - rows["first_ms"] / 1000),
        end_s=_most(place, began_s + rows["last_ms"] / 1000 + rows["us"] / _US),
        measured_s=measured_us / _US,
        over_s=over_us / _US,
        under_s=under_us / _US,
        lowest_pu=-_most(place, -rows["lowest_bp"]) / BP,
        v_low_pu=ratio(low, measured_us) / BP,
        v_high_pu=ratio(high, measured_us) / BP,
        highest_pu=_most(place, rows["highest_bp"]) / BP,
    )


def _inverters(
    series: Sequence[Series], minutes: np.ndarray, counted: np.ndarray
) -> dict[str, Inverter]:
    by_name = defaultdict[str, list[Series]](list)
    for one in series:
        if isinstance(one.head, Unit):
            by_name[one.head.name].append(one)
    if len(by_name) * len(minutes) > _MOST_CELLS:
        raise UnusableError("too-large")
    inverters = {}
    for name, own in sorted(by_name.items()):
        units = list(dict.fromkeys(one.head for one in own if isinstance(one.head, Unit)))
        rows = _columns(own, units, Powers._fields)
        rows["place"] = np.minimum(np.searchsorted(minutes, rows["minute"]), len(minutes) - 1)
        known = minutes[rows["place"]] == rows["minute"]
        rows = _picked(rows, known & np.isin(_key(rows, minutes, rows["place"]), counted))
        if not len(rows["place"]):
            continue
        read_us, held_us, p, q, held_p = (
            np.bincount(rows["place"], rows[key] * rows["us"], len(minutes))
            for key in Powers._fields[1:]
        )
        ratings = Counter[float]()
        for unit, count in zip(units, np.bincount(rows["head"], rows["read"]), strict=False):
            ratings[unit.w_max] += count
        inverters[name] = Inverter(
            w_max=max(ratings, key=lambda w_max: (ratings[w_max], w_max)),
            p_w=ratio(p, read_us),
            q_var=ratio(q, read_us),
            held_share=ratio(held_us, read_us),
            held_p_w=ratio(held_p, held_us),
            free_p_w=ratio(p - held_p, read_us - held_us),
        )
    return inverters


def ratio(above: np.ndarray, below: np.ndarray) -> Array:
    """NaN where there is nothing to divide by."""
    found: Array = np.divide(above, below, out=np.full(len(below), np.nan), where=below > 1e-9)
    return found
