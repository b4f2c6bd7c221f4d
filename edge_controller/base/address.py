"""The URLs of inverters and brokers. Each parser raises ValueError with the reason."""

import os
import re
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

_DEFAULT_PORTS = {"tcp": 502, "rtu+tcp": 502, "mqtt": 1883, "mqtts": 8883}
_LINE_OPTIONS = {
    "baud": (r"[1-9]\d{2,6}", "a baud rate, such as 9600"),
    "parity": (r"[NEO]", "N, E or O"),
    "stop_bits": (r"[12]", "1 or 2"),
    "echo": (r"TRUE|FALSE|1|0", "true or false"),
}


class Endpoint(NamedTuple):
    host: str
    port: int

    @property
    def is_loopback(self) -> bool:
        return self.host in ("localhost", "::1") or self.host.startswith("127.")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class BrokerUrl(NamedTuple):
    at: Endpoint
    tls: bool

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.at}"


@dataclass(frozen=True, slots=True, kw_only=True)
class Line:
    """A serial line that carries Modbus RTU."""

    baud: int = 9600
    parity: str = "N"
    stop_bits: int = 1
    echo: bool = False  # the adapter hears its own request

    @property
    def query(self) -> str:
        """As in a URL."""
        query = f"baud={self.baud}" + f"&parity={self.parity}" * (self.parity != "N")
        return query + "&stop_bits=2" * (self.stop_bits == 2) + "&echo=true" * self.echo

    def seconds(self, characters: float) -> float:
        return characters * (9 + (self.parity != "N") + self.stop_bits) / self.baud

    @property
    def silence_s(self) -> float:
        """Between two frames: 3.5 characters, or 1.75 ms above 19200 baud."""
        return max(self.seconds(3.5), 0.00175)


@dataclass(frozen=True, slots=True)
class ModbusUrl:
    text: str
    place: Endpoint | str  # a TCP endpoint, or the path of a serial port
    line: Line | None  # None for Modbus TCP

    def __str__(self) -> str:
        return self.text

    @property
    def bus(self) -> str:
        """The same for every URL that names this port, through a link such as by-id or not."""
        return os.path.realpath(self.place) if isinstance(self.place, str) else str(self.place)


def parse_modbus_url(url: object) -> ModbusUrl:
    text, scheme = _scheme(url, ("tcp", "rtu", "rtu+tcp"))
    place, _, query = text.partition("?")
    if scheme == "tcp":
        return ModbusUrl(text, _endpoint(text, scheme), None)
    if scheme == "rtu+tcp":
        return ModbusUrl(text, _endpoint(place, scheme), _line(query))
    path = unquote(place.partition("://")[2])
    if not path.startswith("/") or not path.strip("/") or not path.isprintable():
        raise ValueError("must name a serial port after three slashes, as in rtu:///dev/ttyUSB0")
    return ModbusUrl(text, path, _line(query))


def parse_broker_url(url: object) -> BrokerUrl:
    text, scheme = _scheme(url, ("mqtt", "mqtts"))
    return BrokerUrl(_endpoint(text, scheme), scheme == "mqtts")


def parse_listen(text: object) -> Endpoint:
    """With no host it is on loopback, and port 0 takes a free one."""
    found = isinstance(text, str) and re.fullmatch(
        r"(\[[\da-fA-F:]+]|[\w.-]*):(\d{1,5})", text, re.A
    )
    if not found or int(found[2]) > 65535:
        raise ValueError("must be a host and a port, as in 127.0.0.1:8080")
    return Endpoint(found[1].strip("[]") or "127.0.0.1", int(found[2]))


def _scheme(url: object, schemes: tuple[str, ...]) -> tuple[str, str]:
    text = url.strip() if isinstance(url, str) else ""
    scheme, found, _ = text.lower().partition("://")
    if not found or scheme not in schemes:
        raise ValueError(f"must start with {' or '.join(f'{name}://' for name in schemes)}")
    return text, scheme


def _endpoint(url: str, scheme: str) -> Endpoint:
    try:
        parts = urlsplit(url)
        port = _DEFAULT_PORTS[scheme] if parts.port is None else parts.port
    except ValueError:
        port = 0
    if not port:
        raise ValueError("must have a host, then a port from 1 to 65535")
    if "@" in parts.netloc or parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError("must hold a host and a port, and nothing else")
    host = parts.hostname or ""
    # Without a colon it is a name or an IPv4 address; urlsplit has checked the IPv6 ones.
    labels = host.removesuffix(".").split(".")
    if ":" not in host and not all(re.fullmatch(r"[a-z0-9_-]{1,63}", part) for part in labels):
        raise ValueError("has no valid host")
    return Endpoint(host, port)


def _line(query: str) -> Line:
    options = {key: value.upper() for key, value in parse_qsl(query, keep_blank_values=True)}
    for key, value in options.items():
        if key not in _LINE_OPTIONS:
            raise ValueError(f"has the option {key[:20]!r}; there are {', '.join(_LINE_OPTIONS)}")
        pattern, meaning = _LINE_OPTIONS[key]
        if not re.fullmatch(pattern, value, re.ASCII):
            raise ValueError(f"must have {meaning} after {key}=")
    return Line(
        baud=int(options.get("baud", 9600)),
        parity=options.get("parity", "N"),
        stop_bits=int(options.get("stop_bits", 1)),
        echo=options.get("echo") in ("TRUE", "1"),
    )
