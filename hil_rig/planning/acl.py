"""Mosquitto's access rules, which let each login speak only as itself. No I/O."""

import re
from collections.abc import Collection, Mapping

from edge_controller.fleet.operator_file import USERNAME
from edge_controller.mqtt import topics

_OURS = re.compile(r"\s*topic\s+(read|write|readwrite)\s+voltwarden/")


def users_in(acl: str) -> set[str]:
    return set(_blocks(acl)) - {""}


def rules(old: str, peers: Mapping[str, Mapping[str, str]], revoked: Collection[str]) -> str:
    """For the operator, and each site's [peers]. The user's own logins and lines in `old` stay."""
    blocks = _blocks(old)
    granted = {USERNAME: _of_the_operator()} | {n: _of_a_site(n, peers[n]) for n in peers}
    for name, lines in granted.items():
        blocks[name] = [*lines, *(line for line in blocks.get(name, ()) if not _OURS.match(line))]
    return "\n".join(
        "".join(f"{line}\n" for line in [f"user {name}"] * bool(name) + lines)
        for name, lines in blocks.items()
        if name not in revoked
    )


def _blocks(acl: str) -> dict[str, list[str]]:
    """By user. Lines above the first have the name ""."""
    blocks: dict[str, list[str]] = {}
    name = ""
    for line in filter(str.strip, acl.splitlines()):
        if found := re.fullmatch(r"\s*user\s+(\S.*?)\s*", line):
            blocks.setdefault(name := found[1], [])
        else:
            blocks.setdefault(name, []).append(line)
    return blocks


def _of_the_operator() -> list[str]:
    heard = topics.EVERY_SUMMARY, topics.EVERY_ANSWER, topics.EVERY_MINUTES
    return [f"topic readwrite {topics.OPERATOR}/#", *(f"topic read {topic}" for topic in heard)]


def _of_a_site(name: str, table: Mapping[str, str]) -> list[str]:
    group, wider = table["group"], table.get("coordinator_group", table["group"])
    writes = [(group, f"{kind}/{name}") for kind in ("request", "status", "answer", "minutes")]
    writes.append((wider, f"to/+/{name}"))
    reads = [topics.in_group(group, "request/+"), topics.in_group(wider, f"to/{name}/+")]
    reads += [topics.STOP_ALL, topics.stop_of(name), topics.ROLL_CALL]
    reads += [topics.change_of(name), topics.ask_minutes_of(name)]
    return [
        *(f"topic write {topics.in_group(*topic)}" for topic in writes),
        *(f"topic read {topic}" for topic in reads),
    ]
