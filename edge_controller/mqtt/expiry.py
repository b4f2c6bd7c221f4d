"""When certificates end. A gateway has only the standard library, which does not tell."""

import base64
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.site.broker_table import BrokerSettings

Ends = dict[str, date]  # each key completes "The certificate ..."

_NOTICE = timedelta(days=90)
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----([^-]*)-----END")
_VERSION, _TWO_DIGIT_YEAR = 0xA0, 0x17  # tags


def ends_of(settings: BrokerSettings, brokers: bytes | None = None) -> Ends:
    """`brokers` is the one that the broker showed, in DER. One that cannot be read is left out."""
    found = {
        "of this login": _in_file(settings.cert_file)[:1],  # its issuers may follow it
        "of the authority": _in_file(settings.ca_file),  # an old one may stand beside the new
        "of the broker": [brokers] if brokers else [],
    }
    ends = {which: [*filter(None, map(_end, found[which]))] for which in found}
    return {which: max(days) for which, days in ends.items() if days}


def expiring(ends: Ends) -> list[Alarm]:
    soon = datetime.now(UTC).date() + _NOTICE
    return [
        alarm("certificate-expiring", which=which, date=day)
        for which, day in ends.items()
        if day < soon
    ]


def _in_file(path: Path | None) -> list[bytes]:
    with suppress(OSError, ValueError):
        return [base64.b64decode(text) for text in _PEM.findall(path.read_bytes() if path else b"")]
    return []


def _end(certificate: bytes) -> date | None:
    """RFC 5280, 4.1: the validity follows the serial number, the algorithm and the issuer."""
    try:
        _, whole = next(_items(certificate))
        _, signed = next(_items(whole))
        validity = [content for tag, content in _items(signed) if tag != _VERSION][3]
        _, (tag, text) = _items(validity)
        if tag == _TWO_DIGIT_YEAR:
            text = (b"20" if text < b"50" else b"19") + text
        return date(int(text[:4]), int(text[4:6]), int(text[6:8]))
    except (ValueError, IndexError, StopIteration):
        return None


def _items(der: bytes) -> Iterator[tuple[int, bytes]]:
    """Each one's tag and content."""
    while der:
        start, length = 2, der[1]
        if length & 0x80:  # it counts the bytes of the length
            start += length & 0x7F
            length = int.from_bytes(der[2:start])
        yield der[0], der[start : start + length]
        der = der[start + length :]
