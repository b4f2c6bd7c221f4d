"""Listeners that carry Modbus, framed by pymodbus.

pymodbus's own servers answer at once on any line, and take any number of connections. A stand-in
for hardware needs the delay of the wire and the limits of the device.
"""

import asyncio
import errno
import os
import termios
import tty
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import ExitStack, asynccontextmanager, suppress

import serial
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from sim_plant.modbus.protocol import Unit, answer
from voltwarden_common.address import Endpoint, Line
from voltwarden_common.errors import RunError

_LONGEST_FRAME = 264
_PARTIAL_FRAME_S = 0.2  # after which the bytes of a broken RTU frame are dropped


@asynccontextmanager
async def serve_tcp(
    units: Mapping[int, Unit], at: Endpoint, line: Line | None = None, one_client: bool = False
) -> AsyncIterator[Endpoint]:
    """Modbus TCP or, given a line, RTU over TCP. Port 0 takes a free one."""
    clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}

    def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def part(_: object) -> None:
            writer.close()
            del clients[writer]

        if one_client and clients:
            writer.transport.abort()
            return
        clients[writer] = asyncio.create_task(_converse(units, reader, writer.write, line))
        clients[writer].add_done_callback(part)

    try:
        server = await asyncio.start_server(connected, *at)
    except OSError as error:
        fix = "Raise ulimit -n" if error.errno == errno.EMFILE else "Give another --port or --host"
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise RunError(f"Cannot listen on {at}: {reason}. {fix}.") from None
    try:
        yield Endpoint(at.host, server.sockets[0].getsockname()[1])
    finally:
        server.close()
        tasks = list(clients.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


@asynccontextmanager
async def serve_serial(
    units: Mapping[int, Unit], path: str | None, line: Line
) -> AsyncIterator[str]:
    """RTU on a serial port or, with no path, on a new pty. Yields the path for a client."""
    loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
    with ExitStack() as stack:
        if path is None:
            descriptor, far_end = os.openpty()
            stack.callback(os.close, descriptor)
            stack.callback(os.close, far_end)  # held open, so that clients can come and go
            tty.setraw(far_end)
            path = os.ttyname(far_end)
        else:
            descriptor = stack.enter_context(_open_port(path, line)).fileno()
        os.set_blocking(descriptor, False)

        def receive() -> None:
            try:
                data = os.read(descriptor, 4096)
            except BlockingIOError:
                return
            except OSError:
                data = b""
            if data:
                reader.feed_data(data)
            else:  # unplugged
                loop.remove_reader(descriptor)
                reader.feed_eof()

        def send(data: bytes) -> None:
            with suppress(OSError):  # as on a wire, what nobody takes is lost
                os.write(descriptor, data)

        loop.add_reader(descriptor, receive)
        stack.callback(loop.remove_reader, descriptor)
        # A UART takes its own time; a pty, ours or socat's, takes none.
        virtual = os.path.realpath(path).startswith(("/dev/pts/", "/dev/ttys"))
        task = asyncio.create_task(_converse(units, reader, send, line, delay=virtual))
        stack.callback(task.cancel)
        yield path


def _open_port(path: str, line: Line) -> serial.Serial:
    try:
        return serial.Serial(
            path, line.baud, parity=line.parity, stopbits=line.stop_bits, exclusive=True
        )
    except (OSError, ValueError, termios.error) as error:
        raise RunError(f"Cannot open {path}: {error}. Check the port and its settings.") from None


async def _converse(
    units: Mapping[int, Unit],
    reader: asyncio.StreamReader,
    send: Callable[[bytes], None],
    line: Line | None,
    delay: bool = True,
) -> None:
    framer = (FramerRTU if line else FramerSocket)(DecodePDU(is_server=True))
    pending = b""
    while True:
        try:
            async with asyncio.timeout(_PARTIAL_FRAME_S if line and pending else None):
                data = await reader.read(4096)
        except TimeoutError:
            pending = b""
            continue
        except OSError:
            return
        if not data:
            return
        if line and line.echo:
            send(data)
        pending += data
        while pending:
            used, number, transaction, request = framer.decode(pending)
            if not used:
                pending = pending if len(pending) <= _LONGEST_FRAME else b""
                break
            pending = pending[used:]
            reply = answer(units, number, request, serial=bool(line)) if request else None
            if reply:
                frame = framer.encode(reply, number, transaction)
                if line:
                    await asyncio.sleep(line.silence_s + delay * line.seconds(used + len(frame)))
                send(frame)
