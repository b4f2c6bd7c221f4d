"""Modbus RTU, on a pty and over TCP."""

import asyncio
import time
from contextlib import asynccontextmanager, closing, suppress

import pytest
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from edge_controller.base.address import Line, parse_modbus_url
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.unit import Unit
from sim_plant.devices.replay import Replay
from sim_plant.modbus.protocol import answer
from sim_plant.modbus.servers import serve_serial, serve_tcp
from sunspec_maps.discovery import Read
from sunspec_maps.vendors import Profile
from tests.support.bench import ANY_PORT, daemon
from tests.support.devices import driver_for
from tests.support.processes import until

COUNTING = {address: address for address in range(200)}


@asynccontextmanager
async def bus_of(units, wire, line):
    query = f"?baud={line.baud}&echo={line.echo}"
    if wire == "pty":
        async with serve_serial(units, None, line) as path:
            yield f"rtu://{path}{query}"
    else:
        async with serve_tcp(units, ANY_PORT, line) as at:
            yield f"rtu+tcp://{at}{query}"


@asynccontextmanager
async def unit_at(url, **profile):
    with closing(Buses()) as buses:
        yield Unit(buses.to(parse_modbus_url(url)), 1, Profile(name="test", **profile))


@pytest.mark.parametrize("echo", [False, True])
@pytest.mark.parametrize("wire", ["pty", "tcp"])
async def test_several_units_on_one_bus_hold_the_voltage_beside_a_dead_one(start_bench, wire, echo):
    bench = await start_bench(houses=3, inverter={"family": "mixed"})
    assert bench.v_pu() > 1.055
    units = {2: bench.inverters[1], 3: bench.inverters[2]}
    async with bus_of(units, wire, Line(baud=115200, echo=echo)) as url:
        inverters = {
            k: {"url": url, "unit": k + 1, "write_function": 6 + 10 * (k % 2)} for k in range(3)
        }
        site = bench.site((0, 1, 2), inverters=inverters, control={"period_s": 0.3})

        async with daemon(site):
            await bench.held()
            assert max(bench.q_kvar(1), bench.q_kvar(2)) < -0.5

        assert bench.commanded(1) == bench.commanded(2) == (False, False)


@pytest.mark.parametrize("wire", ["pty", "tcp"])
async def test_the_simulator_takes_as_long_as_the_wire_would(wire):
    async with bus_of({1: Replay(COUNTING)}, wire, Line(baud=9600)) as url, unit_at(url) as unit:
        began_s = time.monotonic()

        assert await unit.read(Read(0, 60)) == list(range(60))

        assert time.monotonic() - began_s >= 133 * 10 / 9600


async def test_requests_are_paced():
    async with (
        bus_of({1: Replay(COUNTING)}, "pty", Line(baud=115200)) as url,
        unit_at(url, request_gap_s=0.2) as unit,
    ):
        began_s = time.monotonic()

        await asyncio.gather(*(unit.read(Read(0, 1)) for _ in range(4)))

        assert time.monotonic() - began_s >= 0.6


@asynccontextmanager
async def faulty_line(spoil):
    """A serial server whose line outlives each connection. `spoil` gets each reply's number."""
    framer, queue, writers = FramerRTU(DecodePDU(True)), asyncio.Queue(), []

    async def listen(reader, writer):
        writers.append(writer)
        with closing(writer), suppress(OSError):
            while data := await reader.read(260):
                queue.put_nowait(data)

    async def reply_in_order():
        for number in range(1000):
            _, unit, _, request = framer.decode(await queue.get())
            reply = await answer({1: Replay(COUNTING)}, unit, request, serial=True)
            frame = await spoil(number, framer.encode(reply, unit, 0))
            writers[-1].write(frame)

    async with await asyncio.start_server(listen, *ANY_PORT) as server:
        replying = asyncio.create_task(reply_in_order())
        yield f"rtu+tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}?baud=115200"
        replying.cancel()


async def read_on(unit, count):
    """Each read is of another address, so a reply to the wrong one shows."""
    answered = 0
    for address in range(count):
        with suppress(TransportError):
            assert await unit.read(Read(address, 2)) == [address, address + 1]
            answered += 1
    return answered


@pytest.mark.parametrize("late_s", [0.25, 0.5, 0.9, 1.5])
async def test_a_late_reply_is_never_taken_for_the_next(late_s):
    async def spoil(number, frame):
        await asyncio.sleep(late_s if number == 2 else 0.01)
        return frame

    async with faulty_line(spoil) as url, unit_at(url, timeout_s=0.2) as unit:
        assert 5 < await read_on(unit, 25) < 25


async def test_a_frame_with_a_bad_crc_is_never_decoded():
    async def spoil(number, frame):
        return frame[:4] + bytes([frame[4] ^ 0x10]) + frame[5:] if number % 5 == 2 else frame

    async with faulty_line(spoil) as url, unit_at(url, timeout_s=0.2) as unit:
        assert 5 < await read_on(unit, 15) < 15


async def test_a_port_that_appears_later_is_found(start_bench):
    bench = await start_bench()
    link = bench.folder / "ttyUSB0"
    async with (
        serve_serial({1: bench.inverters[0]}, None, Line(baud=115200)) as path,
        daemon(bench.site(inverter={"url": f"rtu://{link}?baud=115200"})),
    ):
        await bench.steps(10)
        link.symlink_to(path)

        await until(lambda: bench.q_kvar() < -1)


async def test_a_missing_port_is_explained(tmp_path):
    with pytest.raises(TransportError, match="serial port is missing"):
        async with driver_for(f"rtu://{tmp_path}/none"):
            pass
