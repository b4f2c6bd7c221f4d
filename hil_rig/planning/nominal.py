"""A site file's nominal_v, which is the model's base unless a real device's is known. No I/O."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from hil_rig.planning.merge import by_name
from hil_rig.planning.site_files import Document
from sim_plant.grid.terminals import Terminal

_SAME = 0.01


def as_first_released(site: Document) -> None:
    for (table,) in _alike(site):
        table["nominal_v"] = 240.0  # whatever the model's base


def keep_real_devices(last: Document, ours: Document, new: Document) -> None:
    """One that the user has pointed elsewhere is real, and a new base must not reach it unseen."""
    for before, now, planned in _alike(last, ours, new):
        if now.get("url") != before["url"]:
            planned["nominal_v"] = before["nominal_v"]


def disagreements(
    site: Document, planned: Document, terminals: Mapping[str, Terminal]
) -> Iterator[str]:
    for table, ours in _alike(planned, site):
        terminal, given_v = terminals.get(table.get("name", "")), ours.get("nominal_v")
        if terminal and given_v and not _fits(given_v, ours.get("voltage"), terminal):
            yield (
                f"nominal_v is {given_v:g} V, but the model's base is {terminal.nominal_v:g} V, so "
                "the gateway holds other volts than the study did. Correct it, or the scenario's "
                "feeder.nominal_v, unless a transformer lies between the two"
            )


def _fits(given_v: float, voltage: str | None, terminal: Terminal) -> bool:
    ratios = [1.0]
    if voltage == "line-to-line":
        ratios.append(math.sqrt(3))
    elif terminal.nodes[1]:  # it may report each of its two lines against the neutral
        ratios += [1 / 2, 1 / math.sqrt(3)]
    return any(abs(given_v / (ratio * terminal.nominal_v) - 1) <= _SAME for ratio in ratios)


def _alike(*sites: Document) -> Iterator[list[dict[str, Any]]]:
    """Each device's table in all of those. A site's only inverter may have been renamed."""
    inverters = [site.get("inverter", []) for site in sites]
    if all(len(tables) == 1 for tables in inverters):
        yield [tables[0] for tables in inverters]
    else:
        named = [by_name(tables) for tables in inverters]
        for name in (name for name in named[0] if all(name in tables for tables in named)):
            yield [tables[name] for tables in named]
    if all("load_meter" in site for site in sites):
        yield [site["load_meter"] for site in sites]
