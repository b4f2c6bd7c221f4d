"""Bring what a new plan changes into a file that the user may have changed too. No I/O."""

from collections.abc import Mapping
from typing import Any

Place = tuple[str, ...]


def merged(last: Any, ours: Any, new: Any, kept: list[Place], at: Place = ()) -> Any:
    """`last` is what was planned before, and None stands for a key that is absent.

    Where both changed a value, ours stands, and its place is added to `kept`. Keys come in the
    new order, since a coordinator's plan has lists with an entry for each of its devices.
    """
    if new in (last, ours):
        return ours
    if ours == last and not are_named_tables(ours):  # those keep their places in the file
        return new
    if isinstance(ours, dict) and isinstance(new, dict):
        last = last if isinstance(last, dict) else {}
        values = {
            k: merged(last.get(k), ours.get(k), new.get(k), kept, (*at, k)) for k in new | ours
        }
        return {key: value for key, value in values.items() if value is not None}
    if are_named_tables(ours) and are_named_tables(new):
        last = last or []
        if len(last) == len(ours) == len(new) == 1:  # it may have been renamed
            return [merged(last[0], ours[0], new[0], kept, at)]
        tables = merged(by_name(last), by_name(ours), by_name(new), kept, at)
        return [tables[name] for name in {**by_name(ours), **tables} if name in tables]
    if ours == last:
        return new
    kept.append(at)
    return ours


def are_named_tables(value: object) -> bool:
    """Such as those of [[inverter]]."""
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        return False
    return (
        0 < len({item["name"] for item in value if isinstance(item.get("name"), str)}) == len(value)
    )


def by_name(tables: list[Any]) -> Mapping[str, Any]:
    return {table["name"]: table for table in tables}
