"""Seventeen things that real devices have done to other gateways, over real sockets."""

import asyncio
import json
import logging
import struct
from contextlib import asynccontextmanager

import pytest

from edge_controller.base.address import Line
from edge_controller.control.signals import State
from edge_controller.drivers.modbus.bus import TransportError
from edge_controller.drivers.sunspec.scanned import MovedError
from sim_plant.modbus.protocol import RefusalError, answer
from sim_plant.modbus.servers import serve_tcp
from sunspec_maps.discovery import BASES
from tests.support.bench import ANY_PORT, daemon
from tests.support.devices import (
    Recorded,
    block,
    common,
    driver_for,
    inverter,
    meter,
    nameplate,
    registers_of,
    served,
)
from tests.support.files import NEEDS_A_CAP_PU
from tests.support.processes import command, until


async def reading_of(device, **keys):
    async with served(device) as url, driver_for(url, **keys) as driver:
        return await driver.read()


@pytest.mark.parametrize("ending", ["an exception", "zeros", "silence", "half a model"])
async def test_01_a_chain_without_an_end_marker_keeps_its_models(ending):
    end = {"zeros": [0, 0], "half a model": [123, 24, 0, 0]}.get(ending, [0])
    device = Recorded(registers_of(common(), inverter(), nameplate(), end=end))
    read = device.read

    def read_or_stay_silent(address, count):
        if address + count - 1 not in device.registers:
            raise RefusalError(None)
        return read(address, count)

    if ending == "silence":
        device.read = read_or_stay_silent

    async with served(device) as url, driver_for(url, timeout_s=0.5) as driver:
        assert driver.device.model_ids[:3] == [1, 101, 120]
        assert (await driver.read()).p_w == 3000


@pytest.mark.parametrize(("length", "address"), [(65, 40069), (66, 40070)])
async def test_02_model_1_has_either_length(length, address):
    device = Recorded(registers_of(common(length=length), inverter()))

    async with served(device) as url, driver_for(url) as driver:
        assert driver.block.address == address
        assert (await driver.read()).voltages_pu == (1.0,)


async def test_03_a_unit_without_the_marker_is_named_and_left_alone():
    device = Recorded(dict.fromkeys(range(60000), 0))

    async with served(device, unit=3) as url:
        scanned = await command("edge-controller", "scan", url, "--unit", 3)

    assert scanned.returncode == 1
    assert "not SunSpec on this unit id" in scanned.stderr
    assert "126" in scanned.stderr
    assert not device.writes


@pytest.mark.parametrize("refusal", [2, None], ids=["exception", "silence"])
@pytest.mark.parametrize("base", BASES)
async def test_04_the_marker_is_found_at_any_base(base, refusal):
    class Device(Recorded):
        def read(self, address, count):
            if address not in self.registers:
                raise RefusalError(refusal)
            return super().read(address, count)

    device = Device(registers_of(common(), inverter(), base=base))

    assert (await reading_of(device, timeout_s=0.5)).p_w == 3000


async def test_05_a_long_model_is_split_only_between_points():
    long = block(701, V_SF=-1, VL1=240, W_SF=0, W=3000)
    device = Recorded(registers_of(common(), long))

    assert (await reading_of(device)).voltages_pu == (1.0,)

    points = long.model.points.values()
    edges = {long.address + edge for point in points for edge in (point.offset, point.end)}
    reads = [(at, count) for at, count in device.reads if 0 <= at - long.address < 155]
    assert len(reads) > 2
    assert all(count <= 125 and {at, at + count} <= edges for at, count in reads)


async def test_06_a_model_that_changes_length_is_skipped_and_the_map_scanned_again():
    def chain(length):
        return registers_of(common(), [160, length, *[7] * length], inverter(W=length))

    device = Recorded(chain(20))
    async with served(device) as url:
        async with driver_for(url) as driver:
            assert not [at for at, _ in device.reads if 40072 <= at < 40092]
            device.registers = chain(45)
            with pytest.raises(MovedError):
                await driver.read()
        async with driver_for(url) as driver:
            assert (await driver.read()).p_w == 45


async def test_06_nothing_is_written_to_where_the_controls_used_to_be(start_bench):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU)
    simulated = bench.inverters[0]
    async with daemon(bench.site(control={"revert_s": 1})):
        await until(lambda: bench.q_kvar() < -1)

        status, *later = (simulated.blocks[model] for model in (122, 123, 126, 132))
        status.registers[1] += 4
        status.registers += [0] * 4
        for moved in later:
            moved.address += 4
        simulated.writes.clear()

        await bench.held(steps=30)
        written = simulated.writes.keys() - {"WMaxLimPct_RvrtTms"}  # set with the first cap
    assert written == {"WMaxLimPct", "WMaxLim_Ena", "VArWMaxPct", "VArPct_Ena"}


async def test_07_a_scale_factor_is_read_with_its_value_every_time():
    measured = inverter()
    device = Recorded(registers_of(common(), measured))
    async with served(device) as url, driver_for(url) as driver:
        assert (await driver.read()).p_w == 3000
        measured.set(W_SF=-2, W=300)
        device.store(measured)
        device.reads.clear()

        assert measured.raw("W") == [30000]
        assert (await driver.read()).p_w == 300
        assert len(device.reads) == 1


async def test_08_a_sentinel_is_no_value():
    measured = block(101, V_SF=-1, St="SLEEPING")

    reading = await reading_of(Recorded(registers_of(common(), measured)))

    assert measured.raw("PhVphA") == [0xFFFF]
    assert (reading.voltages_pu, reading.state) == ((None,), State.ASLEEP)


@pytest.mark.parametrize("model_id", [201, 202, 203, 204, 211, 212, 213, 214])
async def test_09_a_meter_is_read_in_whichever_encoding_it_has(model_id):
    device = Recorded(registers_of(common(), meter(model_id, PhVphA=252)))

    assert (await reading_of(device, kind="meter")).voltages_pu == (1.05,)


@pytest.mark.parametrize("has_123", [True, False])
async def test_10_without_model_704_it_uses_123_or_only_monitors(has_123):
    controls = block(123, WMaxLimPct_SF=0, WMaxLimPct=100, WMaxLim_Ena=0)
    device = Recorded(registers_of(common(), inverter(), nameplate(), *[controls] * has_123))

    async with served(device) as url:
        scanned = await command("edge-controller", "scan", url)

    assert ("can be set through model 123" in scanned.stdout) == has_123
    assert ("can only be monitored" in scanned.stdout) != has_123


async def test_11_the_enable_is_written_again_after_each_change(start_bench):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU, quirks={"latches": True})

    async with daemon(bench.site()):
        await bench.held()

        assert bench.curtailed_kw() > 1


@pytest.mark.parametrize("manufacturer", ["KOSTAL", "A brand that resells it"])
async def test_12_function_6_is_used_and_the_cap_released_with_100(start_bench, manufacturer):
    quirks = {"manufacturer": manufacturer}
    bench = await start_bench(vendor="kostal", quirks=quirks, source_pu=NEEDS_A_CAP_PU)

    async with daemon(bench.site()):
        await until(lambda: bench.curtailed_kw() > 1)

    assert bench.inverters[0].blocks[123].value("WMaxLimPct") == 100
    await until(lambda: bench.curtailed_kw() < 0.01)


async def test_13_an_unchanged_value_is_refreshed_whatever_reads_back(start_bench):
    bench = await start_bench(vendor="kaco", source_pu=1.07)
    async with daemon(bench.site(control={"revert_s": 2, "max_curtail_pu": 0.2})):
        await until(lambda: bench.curtailed_kw() > 1.19)

        assert min(s.available_kw[0] - s.p_kw[0] for s in await bench.steps(50)) > 1.19


@asynccontextmanager
async def one_id_behind(device, connections):
    """On its first connection, each reply has the transaction id of the request before."""

    async def converse(reader, writer):
        connections.append(requests := [])
        previous = 0
        while request := await reader.read(260):
            requests.append(request)
            transaction, _, _, unit = struct.unpack_from(">HHHB", request)
            reply = await answer({1: device}, unit, request[7:], serial=False)
            used, previous = previous if len(connections) == 1 else transaction, transaction
            writer.write(struct.pack(">HHHB", used, 0, len(reply) + 1, unit) + reply)
        writer.close()

    async with await asyncio.start_server(converse, *ANY_PORT) as server:
        yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"


async def test_14_replies_with_the_wrong_id_are_dropped_and_it_reconnects(start_bench):
    bench, connections = await start_bench(), []
    async with (
        one_id_behind(bench.inverters[0], connections) as url,
        daemon(bench.site(inverter={"url": url, "timeout_s": 0.5})),
    ):
        await until(lambda: len(connections) >= 2)
        assert len(connections[0]) == 1  # it did not go on from the first reply

        await bench.held()


async def test_15_an_echo_is_removed_when_asked_and_never_taken_for_data():
    device = Recorded(registers_of(common(), inverter()))
    async with serve_tcp({1: device}, ANY_PORT, Line(baud=115200, echo=True)) as at:
        url = f"rtu+tcp://{at}?baud=115200"
        scanned = await command("edge-controller", "scan", f"{url}&echo=true", "--json")
        assert json.loads(scanned.stdout)["devices"][0]["voltage_v"] == [240]

        try:
            async with driver_for(url, timeout_s=0.2, base=40000) as driver:
                assert (await driver.read()).p_w == 3000
        except TransportError as error:
            assert "does not answer" in str(error)


async def test_16_after_dark_it_logs_once_backs_off_and_resumes(start_bench, caplog):
    caplog.set_level(logging.INFO, "edge_controller")
    bench, tries = await start_bench(), []
    read = bench.inverters[0].read

    def dark(*_):
        tries.append(1)
        raise RefusalError(None)

    async with daemon(bench.site(inverter={"timeout_s": 0.2})):
        await bench.held()
        bench.inverters[0].read = dark
        await bench.steps(50)
        assert 2 <= len(tries) <= 9
        await bench.unplug()
        await bench.steps(30)
        assert caplog.text.count("is offline, because") == 1

        bench.inverters[0].read = read
        bench.inverters[0].restart()
        await bench.plug()
        await until(lambda: bench.commanded()[0])
        await bench.held()


@pytest.mark.parametrize("header", [True, False], ids=["with its header", "header and all"])
async def test_17_one_block_of_zeros_moves_nothing(start_bench, header):
    bench = await start_bench()
    simulated, zeroed = bench.inverters[0], []
    read, measured = simulated.read, simulated.blocks[101]

    def zeros_once(address, count):
        registers = read(address, count)
        if address == measured.address and count > 2 and not zeroed:
            zeroed.append(address)
            registers[2 * header :] = [0] * (count - 2 * header)
            registers[measured.model.points["St"].offset] = 7
        return registers

    async with daemon(bench.site()):
        await bench.held(steps=30)
        before_kvar = bench.q_kvar()
        simulated.read = zeros_once

        after = await bench.steps(15)

    assert zeroed
    assert [state.q_kvar[0] for state in after] == pytest.approx(
        [before_kvar] * len(after), abs=0.3
    )
