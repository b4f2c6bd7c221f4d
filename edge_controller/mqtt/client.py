"""An MQTT client with its TLS and login, and its failures in plain words."""

import asyncio
import socket
import ssl
import uuid
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from edge_controller.base.cli import stop_if_cancelled
from edge_controller.base.errors import InputError
from edge_controller.base.textfile import read_text
from edge_controller.control.alarms import ALARMS
from edge_controller.mqtt.expiry import ends_of, expiring
from edge_controller.site.broker_table import BrokerSettings

_TIMEOUT_S = 5.0
_KEEPALIVE_S = 15
_MOST_QUEUED = 5000
_REFUSED = 0x80  # and above, in a SUBACK


class _Client(aiomqtt.Client):
    """aiomqtt leaves the socket open when it gives up on CONNACK, or is cancelled before that."""

    async def __aenter__(self) -> Self:
        entering = asyncio.create_task(super().__aenter__())
        try:
            return await asyncio.shield(entering)  # its thread cannot be stopped half-way
        except BaseException:
            entering.add_done_callback(self._hang_up)
            raise

    def _hang_up(self, entering: "asyncio.Task[Self]") -> None:
        if not entering.cancelled():  # or else the process is ending
            entering.exception()  # so that asyncio does not log it
            self._client.disconnect()

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt takes the socket's number at once, and watches it even if it has since closed."""

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), self._write)

        self._loop.call_soon_threadsafe(watch)

    def _write(self) -> None:
        try:
            self._client.loop_write()
        except Exception as error:  # the connection is lost
            if not self._disconnected.done():
                self._disconnected.set_exception(error)


def client_for(
    settings: BrokerSettings, username: str, most_queued: int = _MOST_QUEUED
) -> aiomqtt.Client:
    """`username` serves if the settings name none. Call it in the event loop."""
    password, context = credentials(settings)
    return _Client(
        *settings.url.at,
        username=settings.username or (username if password else None),
        password=password,
        tls_context=context,
        identifier=f"voltwarden{uuid.uuid4().hex[:12]}",
        timeout=_TIMEOUT_S,
        keepalive=_KEEPALIVE_S,
        max_queued_incoming_messages=most_queued,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )


async def subscribe(client: aiomqtt.Client, wanted: Iterable[str], qos: int) -> list[str]:
    """Returns the topics that the broker refuses."""
    asked = list(wanted)
    codes = await client.subscribe([(topic, qos) for topic in asked])
    stop_if_cancelled()
    numbers = [code if isinstance(code, int) else code.value for code in codes]
    granted = {topic for topic, code in zip(asked, numbers, strict=False) if code < _REFUSED}
    return [topic for topic in asked if topic not in granted]


def certificate_of(client: aiomqtt.Client) -> bytes | None:
    """The broker's, in DER, while it is connected with TLS."""
    connection = client._client.socket()
    with suppress(ValueError, OSError):
        return connection.getpeercert(True) if isinstance(connection, ssl.SSLSocket) else None
    return None


def expiry_warnings(settings: BrokerSettings, client: aiomqtt.Client | None = None) -> list[str]:
    """A sentence for each certificate that ends soon. With a client, the broker's counts too."""
    ends = ends_of(settings, certificate_of(client) if client else None)
    return [
        f"{found.text} {ALARMS[found.code].remedy}".replace("`", "") for found in expiring(ends)
    ]


def credentials(settings: BrokerSettings) -> tuple[str | None, ssl.SSLContext | None]:
    """Read anew for each connection, so that they can be replaced. Raises InputError."""
    password = None
    if settings.password_file:
        password = read_text(settings.password_file, 1).strip()
        if not 0 < len(password) <= 1024 or not password.isprintable():
            raise InputError(f"{settings.password_file}: it must hold one line, the password.")
    if not settings.url.tls:
        return password, None
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(f"{settings.ca_file}: {_reason(error)}. Check ca_file.") from None
    if settings.cert_file:
        try:
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            raise InputError(
                f"{settings.cert_file} and {settings.key_file}: {_reason(error)}. Give cert_file "
                "and key_file a matching pair, with no passphrase."
            ) from None
    return password, context


def problem_with(error: BaseException, settings: BrokerSettings) -> str:
    """It completes "The broker ...", and stays the same while the cause does."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    text = str(error).lower()
    if isinstance(error, MqttConnectError):
        given = settings.password_file or settings.cert_file
        return "refuses the login" if given else "refuses the connection, and may want a login"
    if "certificate verify failed" in text:
        if "not yet valid" in text or "expired" in text:
            return "has a certificate that is out of date, or our clock is wrong"
        return "has a certificate that does not fit ca_file or its host name"
    if settings.url.tls and ("ssl" in text or "timed out" in text or "reset" in text):
        return "does not complete TLS, and may refuse our certificate"
    return "cannot be reached"


def _reason(error: OSError) -> str:
    return (
        "not valid PEM, or not the right file"
        if isinstance(error, ssl.SSLError)
        else str(error.strerror)
    )
