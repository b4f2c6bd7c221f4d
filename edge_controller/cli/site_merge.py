"""Bring what a new bundle changes into a gateway's site file. No I/O.

It is a merge of three: the last bundle, the new one, and the file, which commissioning or an
engineer may have changed since. Where both changed a key, the bundle wins, but for `_is_ours`.
"""

import json
from collections.abc import Iterator
from typing import Any

import tomlkit

from edge_controller.base.text import printable
from edge_controller.cli.probe_report import MEASURED
from edge_controller.cli.site_edit import put

Tables = dict[str, Any]
Place = tuple[str, ...]

_LISTED = ("inverter", "tap_changer", "capacitor")  # told apart by name
_DEVICES = (*_LISTED, "meter", "load_meter")
_WHOLE = (("plan",), ("remote",))  # half of one and half of another would be neither
_OURS = (("control", "mode"), ("control", "state_dir"), ("history", "path"))


def merge(document: Any, last: Tables | None, new: Tables) -> list[str]:
    """Change the document, and return a line for each way in which it differed from `new`."""
    last = _assumed(document.unwrap(), new) if last is None else last
    lines: list[str] = []
    for kind in _LISTED:
        lines += _merge_list(document, kind, last.get(kind, []), new.get(kind, []))
    last, new = ({k: v for k, v in each.items() if k not in _LISTED} for each in (last, new))
    lines += _merge_table(document, last, new, ())
    return [printable(line) for line in lines]


def _assumed(here: Tables, new: Tables) -> Tables:
    """For a file that no bundle brought: its devices were set up by hand, and the rest planned."""
    last = {kind: new[kind] for kind in _DEVICES if kind in new and kind in here}
    for kind in _LISTED:
        last[kind] = [t for t in last.get(kind, []) if t["name"] in _by_name(here.get(kind, []))]
    if "inverter" in new and len(new["inverter"]) == len(here.get("inverter", ())) == 1:
        last["inverter"] = [new["inverter"][0] | {"name": here["inverter"][0]["name"]}]
    for name, table in here.items():
        if name in ("plan", "peers"):
            last[name] = table
        elif name in new and name not in _DEVICES:
            last[name] = {k: v for k, v in table.items() if k in new[name] or name == "remote"}
    return last


def _merge_list(document: Any, kind: str, last: list[Tables], new: list[Tables]) -> Iterator[str]:
    before, after, here = _by_name(last), _by_name(new), _by_name(document.get(kind, []))
    for name, table in after.items():
        gone = [old for old in before if old not in after and name not in before]
        was = next((old for old in gone if _address(before[old]) == _address(table)), name)
        place = (f'{kind} "{name}"',)
        if was in here:
            yield from _merge_table(here.pop(was), before.pop(was, {}), table, place)
        elif was in before:
            yield f"Kept {place[0]} out, since it was removed here."
        else:
            if kind not in document:
                document[kind] = tomlkit.aot()
            document[kind].append(table)
            yield f"Added {place[0]}."
    for name in [name for name in here if name in before]:
        del document[kind][[table["name"] for table in document[kind]].index(name)]
        yield f'Removed {kind} "{name}".'


def _merge_table(here: Any, last: Tables, new: Tables, place: Place) -> Iterator[str]:
    probed = any(key in here for key in MEASURED if key != "response_s")  # a plan guesses that one
    for key in last | new:
        at, before, after = (*place, key), last.get(key), new.get(key)
        name, ours = ".".join(at), here.unwrap().get(key)
        if ours == after:
            continue
        if isinstance(ours, dict) and at not in _WHOLE and (after or key in ("history", "status")):
            yield from _merge_table(here[key], before or {}, after or {}, at)
        elif before == after or _is_ours(at, before, ours, probed):
            if after is not None:
                yield f"Kept {name}: {_shown(ours)} here, {_shown(after)} in the bundle."
        elif after is None:
            del here[key]
            yield f"Removed {name}."
        else:
            put(here, key, after)
            change = f": from {_shown(ours)} to {_shown(after)}" * (not isinstance(after, dict))
            yield f"Changed {name}{change}."


def _is_ours(at: Place, before: object, ours: object, probed: bool) -> bool:
    if at in _OURS:
        return ours is not None or at == ("control", "mode")
    if ours is None:
        return isinstance(before, dict)  # a table that was taken out stays out
    return at[0].startswith("inverter") and at[-1] in MEASURED and (probed or ours != before)


def _by_name(tables: list[Any]) -> dict[str, Any]:
    return {str(table["name"]): table for table in tables}


def _address(table: Tables) -> tuple[object, ...]:
    return table["url"], table.get("unit", 1), table.get("device", 1)


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return "a table"
    return "nothing" if value is None else json.dumps(value, ensure_ascii=False, default=str)
