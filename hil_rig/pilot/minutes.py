"""A site's history, reduced to one row a minute so that a summer fits in memory."""

import sqlite3
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edge_controller.base.errors import InputError
from edge_controller.telemetry.history.reader import chunks, opened
from edge_controller.telemetry.history.schema import BP
from sim_plant.ieee1547 import Array

DAY = 1440  # minutes
_TOLERANCE_BP = 10  # as in the rig's scores
_UNSET_CLOCK_MS = 1_577_836_800_000  # before 2020

_CYCLES = f"""
SELECT site, unix_ms / 60000, mode, law, utc_offset_s / 60, v_min_pu, v_max_pu,
    total(period_s), total(period_s * (v_high_bp NOT NULL)),
    total(period_s * v_low_bp) / {BP}, total(period_s * v_high_bp) / {BP},
    total(period_s * (v_high_bp > {BP} * v_max_pu + {_TOLERANCE_BP})),
    total(period_s * (v_low_bp < {BP} * v_min_pu - {_TOLERANCE_BP})),
    coalesce(max(v_high_bp), 0) / {BP}.0
FROM cycles JOIN situations ON situations.id = situation
WHERE cycles.id BETWEEN ? AND ? GROUP BY unix_ms / 60000, situation
"""
# It is held down if it is at our cap, or on the kVA circle with our vars.
_READINGS = """
SELECT site, name, minute, max(w_max), total(period_s), total(period_s * p_w),
    total(period_s * abs(q_var)), total(period_s * held), total(period_s * held * p_w)
FROM (
    SELECT site, name, unix_ms / 60000 AS minute, w_max, period_s, max(p_w, 0) AS p_w, q_var,
        state = 'running' AND (
            coalesce(cap_w < 0.995 * w_max AND p_w > cap_w - 0.01 * w_max, 0)
            OR coalesce(abs(q_set_var) > 0.1 * va_max
                AND p_w * p_w + q_var * q_var > 0.99 * va_max * va_max, 0)
        ) AS held
    FROM readings JOIN cycles ON cycles.id = cycle JOIN situations ON situations.id = situation
    JOIN inverters ON inverters.id = inverter
    WHERE cycle BETWEEN ? AND ? AND p_w NOT NULL AND w_max > 0
) GROUP BY site, name, minute
"""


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
    modes_s: dict[str, float]
    laws_s: dict[str, float]  # while in control
    inverters: dict[str, Inverter]
    undated_s: float  # left out, since the gateway's clock was not set


Row = tuple[Any, ...]  # of one of the two queries


def read_sites(paths: Sequence[Path]) -> list[Site]:
    """Files may hold the same site. A minute that several have counts once, at its fullest."""
    cycles: dict[str, dict[int, list[Row]]] = defaultdict(dict)
    readings: dict[str, dict[int, list[Row]]] = defaultdict(dict)
    for path in paths:
        with opened(path) as database:
            found, powers = _grouped(database, _CYCLES, 1), _grouped(database, _READINGS, 2)
        if not found:
            raise InputError(f"{path} holds no cycles yet. Leave it out.")
        for (name, minute), rows in found.items():
            if sum(row[7] for row in rows) > sum(row[7] for row in cycles[name].get(minute, ())):
                cycles[name][minute], readings[name][minute] = rows, powers.get((name, minute), [])
    return [_site(name, cycles[name], readings[name]) for name in cycles]


def _grouped(
    database: sqlite3.Connection, query: str, place: int
) -> dict[tuple[str, int], list[Row]]:
    grouped = defaultdict(list)
    for ids in chunks(database):
        for row in database.execute(query, ids):
            grouped[row[0], row[place]].append(row)
    return grouped


def _site(name: str, cycles: dict[int, list[Row]], readings: dict[int, list[Row]]) -> Site:
    minutes = sorted(minute for minute in cycles if 60_000 * minute >= _UNSET_CLOCK_MS)
    if not minutes:
        raise InputError(f"The gateway of {name!r} never had its clock set. Leave its history out.")
    rows = [row for minute in minutes for row in cycles[minute]]
    place = np.searchsorted(minutes, [row[1] for row in rows])
    modes_s, laws_s = defaultdict[str, float](float), defaultdict[str, float](float)
    for _, _, mode, law, *_, seconds in (row[:8] for row in rows):
        modes_s[mode] += seconds
        if mode == "control":
            laws_s[law or "own settings"] += seconds
    values = np.array([row[7:] for row in rows], float).T
    seconds, measured_s, low, high, over_s, under_s = (np.bincount(place, v) for v in values[:-1])
    peak_pu = np.zeros(len(minutes))
    np.maximum.at(peak_pu, place, values[-1])
    return Site(
        name=name,
        limits_pu=(rows[-1][5], rows[-1][6]),
        minute=np.array(minutes),
        local_minute=np.array([minute + cycles[minute][0][4] for minute in minutes]),
        seconds=seconds.astype(float),
        control_s=np.bincount(place, values[0] * [row[2] == "control" for row in rows]).astype(
            float
        ),
        measured_s=measured_s.astype(float),
        v_low_pu=ratio(low, measured_s),
        v_high_pu=ratio(high, measured_s),
        peak_pu=peak_pu,
        over_s=over_s.astype(float),
        under_s=under_s.astype(float),
        modes_s=dict(modes_s),
        laws_s=dict(laws_s),
        inverters=_inverters(minutes, [row for minute in minutes for row in readings[minute]]),
        undated_s=sum(row[7] for minute in cycles if minute < minutes[0] for row in cycles[minute]),
    )


def _inverters(minutes: list[int], rows: list[Row]) -> dict[str, Inverter]:
    by_name = defaultdict(list)
    for row in rows:
        by_name[row[1]].append(row[2:])
    inverters = {}
    for name, own in by_name.items():
        minute, w_max, *sums = np.array(own, float).T
        place = np.searchsorted(minutes, minute)
        read_s, p, q, held_s, held_p = (np.bincount(place, v, len(minutes)) for v in sums)
        inverters[name] = Inverter(
            w_max=float(np.median(w_max)),
            p_w=ratio(p, read_s),
            q_var=ratio(q, read_s),
            held_share=ratio(held_s, read_s),
            held_p_w=ratio(held_p, held_s),
            free_p_w=ratio(p - held_p, read_s - held_s),
        )
    return inverters


def ratio(above: np.ndarray, below: np.ndarray) -> Array:
    """NaN where there is nothing to divide by."""
    found: Array = np.divide(above, below, out=np.full(len(below), np.nan), where=below > 1e-9)
    return found
