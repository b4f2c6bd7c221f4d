"""Fetch the public data from its pinned sources, convert it, and check the result."""

import hashlib
import re
import shutil
import tomllib
import urllib.request
from collections.abc import Callable, Iterable
from http.client import HTTPException
from pathlib import Path

from edge_controller.base.errors import InputError, RunError

GITHUB = "https://raw.githubusercontent.com"
_OURS = Path(__file__).parents[1] / "data"
_LIMIT_BYTES = 20_000_000
_TIMEOUT_S = 30


def fetch_all(folder: Path, mirror: str, say: Callable[[str], None]) -> None:
    """A file that is already right is kept, so a second run goes on where the first stopped."""
    if not re.match(r"https?://\w", mirror):
        raise InputError("--mirror must start with http:// or https://.")
    catalogue = tomllib.loads((_OURS / "sources.toml").read_text())
    failures = []
    try:
        for name, (repository, source, conversion, digest) in catalogue["files"].items():
            path = folder / name
            if path.is_file():
                if fingerprint(path.read_bytes(), conversion) != digest:
                    failures.append(f"{path} differs from the published file. Move it away.")
                continue
            say(f"Fetching {name}")
            url = f"{mirror.rstrip('/')}/{catalogue['repositories'][repository]}/{source}"
            content = _convert(_download(url), conversion)
            if fingerprint(content, conversion) != digest:
                failures.append(f"{url} did not give the expected {name}, so it was not saved.")
                continue
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f"{path.name}.part")
            draft.write_bytes(content)
            draft.replace(path)
        for name, source in catalogue["ours"].items():
            if not (folder / name).exists():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(_OURS / source, folder / name)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Give --to another folder.") from None
    if failures:
        raise RunError("\n".join(failures))


def fingerprint(content: bytes, conversion: str) -> str:
    """A table's is of its numbers, however they are spelled."""
    if conversion:
        cells = re.findall(rb"-?\d+\.?\d*(?:e-?\d+)?", content.partition(b"\n")[2])
        content = repr([float(cell) for cell in cells]).encode()
    return hashlib.sha256(content).hexdigest()


def _download(url: str) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_S) as reply:
            content: bytes = reply.read(_LIMIT_BYTES)
    except (OSError, HTTPException, ValueError) as error:
        raise RunError(
            f"{url} cannot be fetched ({error}). Check the connection and run it again: "
            "what has been fetched is kept."
        ) from None
    return content


def _convert(content: bytes, conversion: str) -> bytes:
    if not conversion:
        return content
    try:
        header, rows = _CONVERSIONS[conversion](content.decode(errors="replace"))
        lines = [header, *(",".join(f"{cell:.10g}" for cell in row) for row in rows)]
    except (ValueError, IndexError, ZeroDivisionError):
        return b""  # which no fingerprint matches
    return "\n".join([*lines, ""]).encode()


Table = tuple[str, Iterable[Iterable[float]]]
_BRANCHES = "from_bus,to_bus,r_ohm,x_ohm,in_service"


def _matrix(text: str, name: str) -> list[list[float]]:
    """A matrix in a MATLAB file."""
    code = re.sub(r"%.*", "", text)
    body = re.findall(rf"\.{name}\s*=\s*\[(.*?)\]", code, re.DOTALL)[0]
    return [
        [float(cell) for cell in row.split()] for row in re.split(r"[;\n]", body) if row.strip()
    ]


def _matpower_buses(text: str) -> Table:
    return "bus,p_kw,q_kvar,base_kv", [(r[0], r[2], r[3], r[9]) for r in _matrix(text, "bus")]


def _matpower_branches(text: str) -> Table:
    return _BRANCHES, [(*row[:4], row[10]) for row in _matrix(text, "branch")]


def _sce_buses(text: str) -> Table:
    """The source has the solar plant as a negative load, and lists the capacitors apart."""
    capacitors = _matrix(text, "capacitor")[0]
    rows = [
        (bus, max(0, mva), 0.6 * (bus in capacitors), max(0, -mva), 12)
        for bus, mva, _ in _matrix(text, "bus")
    ]
    return "bus,peak_load_mva,capacitor_mvar,pv_mw,base_kv", rows


def _sce_branches(text: str) -> Table:
    return _BRANCHES, [(*row, 1) for row in _matrix(text, "branch")]


def _sunshine(text: str) -> Table:
    """A value for each second from midnight, to per unit of its peak and without the night."""
    values = [float(line.split(",")[-1]) for line in text.split()]
    peak = max(values)
    return "time_s,value", [(t, round(max(0, values[t]) / peak, 3)) for t in range(21600, 73801)]


_CONVERSIONS: dict[str, Callable[[str], Table]] = {
    "matpower-buses": _matpower_buses,
    "matpower-branches": _matpower_branches,
    "sce-buses": _sce_buses,
    "sce-branches": _sce_branches,
    "sunshine": _sunshine,
}
