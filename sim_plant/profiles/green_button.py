"""Green Button's XML: an Atom feed of NAESB ESPI resources. Its CSV is a plain table."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from edge_controller.base.tables.rows import Rows, rows_of
from edge_controller.base.textfile import read_text

_LIMIT_MB = 200  # a year of quarter hours is about 10
_FLOWS = {"1": "import", "19": "export", "4": "net"}
_WATT_HOURS, _WATTS = "72", "38"


def from_green_button(path: Path) -> Rows:
    text = read_text(path, _LIMIT_MB)
    try:
        # With no document type, it can declare no entities.
        feed = ElementTree.fromstring("" if "<!DOCTYPE" in text else text.strip())
    except ElementTree.ParseError:
        raise ValueError("it is neither a table nor Green Button's XML. Save it as CSV") from None
    if feed.find(".//{*}IntervalReading") is None:
        raise ValueError("it is XML with no Green Button readings in it. Save it as CSV")
    return rows_of(enumerate(_table(feed), 1), "Green Button")


def _table(feed: ElementTree.Element) -> Iterator[list[str]]:
    offset_s = feed.findtext(".//{*}LocalTimeParameters/{*}tzOffset")
    if offset_s:
        yield ["Local Time Zone", f"{float(offset_s) / 3600:g}"]
    yield ["Channel", "Unix time", "Power (W)"]
    names: dict[tuple[str, ElementTree.Element | None], str] = {}
    for owner, kind, entry in _blocks(feed):
        unit, flow = _field(kind, "uom", _WATT_HOURS), _field(kind, "flowDirection", "1")
        if unit not in (_WATT_HOURS, _WATTS) or _field(kind, "commodity", "1") not in "012":
            continue  # gas, or vars
        name = names.setdefault((owner, kind), f"reading {len(names) + 1} {_FLOWS.get(flow, '')}")
        scale = 10 ** float(_field(kind, "powerOfTenMultiplier", "0")[:2])
        for reading in entry.iterfind(".//{*}IntervalReading"):
            start_s = float(_field(reading, "timePeriod/{*}start", "0"))
            length_s = float(_field(reading, "timePeriod/{*}duration", "0"))
            if (value := _field(reading, "value", "")) and 0 < length_s <= 7200:
                power_w = float(value) * scale * (3600 / length_s if unit == _WATT_HOURS else 1)
                yield [name.strip(), f"{start_s + length_s / 2:.0f}", str(power_w)]


def _blocks(
    feed: ElementTree.Element,
) -> Iterator[tuple[str, ElementTree.Element | None, ElementTree.Element]]:
    """Each entry of readings, after its meter reading's address and its reading type."""
    entries = feed.findall(".//{*}entry") or [feed]
    kinds = {
        link: kind
        for entry in entries
        if (kind := entry.find(".//{*}ReadingType")) is not None
        for link in _links(entry, "self") or [""]
    }
    owners = {
        own: kinds[link]
        for entry in entries
        if entry.find(".//{*}MeterReading") is not None
        for own in _links(entry, "self")
        for link in _links(entry, "related")
        if link in kinds
    }
    last = next(iter(kinds.values()), None)  # for feeds whose links lead nowhere
    for entry in entries:
        last = next(entry.iterfind(".//{*}ReadingType"), last)
        if entry.find(".//{*}IntervalReading") is not None:
            links = [*_links(entry, "self"), *_links(entry, "up")]
            owner = next((o for o in owners for link in links if link.startswith(f"{o}/")), "")
            yield owner, owners.get(owner, last), entry


def _links(entry: ElementTree.Element, relation: str) -> list[str]:
    return [
        link.get("href", "") for link in entry.iterfind("{*}link") if link.get("rel") == relation
    ]


def _field(element: ElementTree.Element | None, name: str, default: str) -> str:
    text = None if element is None else element.findtext(f"{{*}}{name}")
    return (text or "").strip() or default
