"""Listeners that carry Modbus, framed by pymodbus.

pymodbus's own servers answer at once on any line, and take any number of connections. A stand-in
for hardware needs the delay of the wire and the limits of the device.
"""

import asyncio
import errno
import os
import termios
import tty
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress

import serial

from edge_controller.base.address import Endpoint, Line
from edge_controller.base.errors import RunError
from sim_plant.faults.wire import WireFaults
from sim_plant.modbus.conversation import Conversation
from sim_plant.modbus.protocol import Units


@asynccontextmanager
async def serve_tcp(
    units: Units,
    at: Endpoint,
    line: Line | None = None,
    one_client: bool = False,
    faults: WireFaults | None = None,
) -> AsyncIterator[Endpoint]:
    """Modbus TCP or, given a line, RTU over TCP. Port 0 takes a free one."""
    clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}

    def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def part(_: object) -> None:
            writer.close()
            del clients[writer]

        if clients and (one_client or (faults and faults.one_client)):
            writer.transport.abort()
            return

        def send(data: bytes) -> None:
            if not writer.is_closing():
                writer.write(data)

        talk = Conversation(units, send, line, faults, hang_up=writer.transport.abort)
        clients[writer] = asyncio.create_task(talk.run(reader))
        clients[writer].add_done_callback(part)

    try:
        server = await asyncio.start_server(connected, *at)
    except OSError as error:
        fix = "Raise ulimit -n" if error.errno == errno.EMFILE else "Give another port or host"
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
    units: Units, path: str | None, line: Line, faults: WireFaults | None = None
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
        task = asyncio.create_task(
            Conversation(units, send, line, faults, paced=virtual).run(reader)
        )
        stack.callback(task.cancel)
        yield path


def _open_port(path: str, line: Line) -> serial.Serial:
    try:
        return serial.Serial(
            path, line.baud, parity=line.parity, stopbits=line.stop_bits, exclusive=True
        )
    except (OSError, ValueError, termios.error) as error:
        raise RunError(f"Cannot open {path}: {error}. Check the port and its settings.") from None


@asynccontextmanager
async def serve_at(
    units: Units,
    place: Endpoint | str | None,
    line: Line | None,
    one_client: bool = False,
    faults: WireFaults | None = None,
) -> AsyncIterator[str]:
    """On a TCP port, a serial port or, with None, a new pty. Yields the URL for a gateway."""
    if isinstance(place, Endpoint):
        async with serve_tcp(units, place, line, one_client, faults) as at:
            yield f"rtu+tcp://{at}?{line.query}" if line else f"tcp://{at}"
    else:
        line = line or Line()
        async with serve_serial(units, place, line, faults) as path:
            yield f"rtu://{path}?{line.query}"
