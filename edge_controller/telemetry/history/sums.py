"""Sum a range of cycles by the minute. A copied history and a gateway's answer both come of it."""

import sqlite3
from collections.abc import Iterator

from edge_controller.telemetry.history.minutes import (
    LARGEST,
    LONGEST_TEXT,
    MINUTE_MS,
    Situation,
    Unit,
)
from edge_controller.telemetry.history.schema import BP

Head = Situation | Unit
Row = tuple[int, ...]  # as Voltages under a Situation, and as Powers under a Unit

_TOLERANCE_BP = 10  # as in the rig's scores


def _whole(*values: str) -> str:
    """Whatever a device or a clock once said, the desk must be able to accept it."""
    return ", ".join(f"CAST(max(0, min(coalesce({v}, 0), {LARGEST})) AS INTEGER)" for v in values)


_WHEN = f"max(unix_ms, 0) / {MINUTE_MS}"
_WITHIN = f"max(unix_ms, 0) % {MINUTE_MS}"
_VOLTAGES = f"""
SELECT site, mode, substr(law, 1, {LONGEST_TEXT}), period_s, v_min_pu, v_max_pu, utc_offset_s,
    {_WHEN}, min({_WITHIN}), max({_WITHIN}), count(*), count(v_high_bp),
    count(CASE WHEN v_high_bp > {BP} * v_max_pu + {_TOLERANCE_BP} THEN 1 END),
    count(CASE WHEN v_low_bp < {BP} * v_min_pu - {_TOLERANCE_BP} THEN 1 END),
    {_whole("total(v_low_bp)", "total(v_high_bp)", "min(v_low_bp)", "max(v_high_bp)")}
FROM cycles JOIN situations ON situations.id = situation
WHERE cycles.id BETWEEN ? AND ? GROUP BY 8, 1, 2, 3, 4, 5, 6, 7 ORDER BY 8, 1, 2, 3, 4, 5, 6, 7
"""
# It is held down if it is at our cap, or on the kVA circle with our vars.
_POWERS = f"""
SELECT site, substr(name, 1, {LONGEST_TEXT}), min(w_max, {LARGEST}), period_s, minute,
    count(*), sum(held), {_whole("total(p_w)", "total(abs(q_var))", "total(held * p_w)")}
FROM (
    SELECT site, name, {_WHEN} AS minute, w_max, period_s, max(p_w, 0) AS p_w, q_var,
        state = 'running' AND (
            coalesce(cap_w < 0.995 * w_max AND p_w > cap_w - 0.01 * w_max, 0)
            OR coalesce(abs(q_set_var) > 0.1 * va_max
                AND p_w * p_w + q_var * q_var > 0.99 * va_max * va_max, 0)
        ) AS held
    FROM readings JOIN cycles ON cycles.id = cycle JOIN situations ON situations.id = situation
    JOIN inverters ON inverters.id = inverter
    WHERE cycle BETWEEN ? AND ? AND p_w NOT NULL AND w_max >= 1
) GROUP BY 5, 1, 2, 3, 4 ORDER BY 5, 1, 2, 3, 4
"""


def sums(database: sqlite3.Connection, first: int, last: int) -> Iterator[tuple[str, Head, Row]]:
    """Each row with its site, in an order that is always the same."""
    for found in database.execute(_VOLTAGES, (first, last)):
        yield found[0], Situation(*found[1:7]), found[7:]
    for found in database.execute(_POWERS, (first, last)):
        yield found[0], Unit(*found[1:4]), found[4:]
