"""The farm's registers, through the SunSpec Alliance's own client."""

import asyncio
import re
from contextlib import closing

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceRTU, SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

from tests.support.files import write_scenario
from tests.support.processes import command, started, until


async def connect(bench):
    device = SunSpecModbusClientDeviceTCP(1, *bench.endpoints[0], timeout=10)
    await asyncio.to_thread(device.scan)
    return device


async def write(model, **values):
    for name, value in values.items():
        getattr(model, name).cvalue = value
        await asyncio.to_thread(model.write)


@pytest.mark.parametrize(
    ("family", "models", "names"),
    [
        ("1xx", [1, 101, 120, 121, 122, 123, 126, 132], ("PhVphA", "WRtg")),
        ("7xx", [1, 701, 702, 704, 705, 706], ("VL1", "WMaxRtg")),
    ],
)
async def test_it_reads_the_true_state_and_every_mandatory_point(
    start_bench, family, models, names
):
    bench = await start_bench(inverter={"family": family})

    device = await connect(bench)

    assert [model.model_id for model in device.model_list] == models
    measured, rated = device.model_list[1:3]
    assert measured.points[names[0]].cvalue == pytest.approx(240 * bench.v_pu(), abs=0.7)
    assert measured.W.cvalue == pytest.approx(7600, abs=25)
    assert rated.points[names[1]].cvalue == 8000
    for model in device.model_list:
        assert not model.error_info
        mandatory = [p for p in model.points.values() if p.pdef.get("mandatory") == "M"]
        assert [point.pdef["name"] for point in mandatory if point.value is None] == []


@pytest.mark.parametrize(
    ("model_id", "values", "q_kvar"),
    [
        (123, {"VArPct_Mod": 1, "VArWMaxPct": -25, "VArPct_Ena": 1}, -2),
        (123, {"VArPct_Mod": 2, "VArMaxPct": 50, "VArPct_Ena": 1}, 1.76),
        (123, {"OutPFSet": 0.98, "OutPFSet_Ena": 1}, -1.543),
        (704, {"VarSetMod": 0, "VarSetPct": -25, "VarSetEna": 1}, -2),
        (704, {"VarSetMod": 1, "VarSetPct": 50, "VarSetEna": 1}, 1.76),
        (704, {"VarSetMod": 4, "VarSet": -1000, "VarSetEna": 1}, -1),
    ],
)
async def test_each_var_mode_moves_the_plant(start_bench, model_id, values, q_kvar):
    bench = await start_bench(inverter={"family": "1xx" if model_id == 123 else "7xx"})
    before_pu = bench.v_pu()

    await write((await connect(bench)).models[model_id][0], **values)

    await until(lambda: bench.q_kvar() == pytest.approx(q_kvar, abs=0.005))
    assert (bench.v_pu() - before_pu) / q_kvar == pytest.approx(0.35 / 57.6, rel=0.15)


@pytest.mark.parametrize(
    ("model_id", "values", "after_kw"),
    [
        (123, {"WMaxLimPct_RvrtTms": 2, "WMaxLimPct": 50, "WMaxLim_Ena": 1}, 7.6),
        (704, {"WMaxLimPctRvrtTms": 2, "WMaxLimPct": 50, "WMaxLimPctEna": 1}, 7.6),
        (
            704,
            {"WMaxLimPctRvrt": 75, "WMaxLimPctEnaRvrt": 1}
            | {"WMaxLimPctRvrtTms": 2, "WMaxLimPct": 50, "WMaxLimPctEna": 1},
            6.0,
        ),
    ],
)
async def test_a_cap_reverts_when_its_timer_runs_out(start_bench, model_id, values, after_kw):
    bench = await start_bench(inverter={"family": "1xx" if model_id == 123 else "7xx"})
    model = (await connect(bench)).models[model_id][0]

    await write(model, **values)

    await until(
        lambda: (
            bench.plant.state.p_kw[0] == pytest.approx(after_kw, abs=0.01)
            and any(state.p_kw[0] < 4.01 for state in bench.states)
        )
    )
    assert 15 <= sum(state.p_kw[0] < 4.2 for state in bench.states) <= 20
    await asyncio.to_thread(model.read)
    assert model.points[list(values)[-1]].value == (after_kw == 6.0)


@pytest.mark.parametrize(
    ("model_id", "values"),
    [(121, {"WMax": 1}), (123, {"WMaxLimPct": 150}), (123, {"VArPct_Mod": 9})],
)
async def test_a_bad_write_is_refused(start_bench, model_id, values):
    device = await connect(await start_bench())

    with pytest.raises(ModbusClientException):
        await write(device.models[model_id][0], **values)


async def urls_of(process, count):
    return [(await process.stdout.readline()).decode().split()[0] for _ in range(count)]


@pytest.mark.slow
async def test_serve_puts_inverter_k_on_port_p_plus_k_on_loopback(tmp_path):
    scenario = write_scenario(tmp_path, houses=2, inverter={"family": "mixed"})
    async with started("sim-plant", "serve", scenario, "--port", 0) as first:
        taken = int((await urls_of(first, 1))[0].rpartition(":")[2])
        refused = await command("sim-plant", "serve", scenario, "--port", taken)
    assert refused.returncode == 1
    assert "another port" in refused.stderr

    for port in range(21000, 22000, 100):  # below the ports that the system hands out
        async with started("sim-plant", "serve", scenario, "--port", port) as process:
            if not await process.stdout.readline():
                continue
            assert await urls_of(process, 1) == [f"tcp://127.0.0.1:{port + 1}"]
            device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", port + 1, timeout=10)
            await asyncio.to_thread(device.scan)
            assert 704 in device.models
            process.terminate()
            assert await process.wait() == 0
            return
    pytest.fail("no free ports")


async def test_serve_speaks_rtu_on_a_pty(tmp_path):
    scenario = write_scenario(tmp_path, houses=2)
    async with started("sim-plant", "serve", scenario, "--rtu", "pty", "--baud", 38400) as process:
        path = re.match(r"rtu://(.*)\?baud=38400", (await urls_of(process, 1))[0])[1]
        with closing(SunSpecModbusClientDeviceRTU(2, path, baudrate=38400, timeout=5)) as device:
            await asyncio.to_thread(device.scan)

    assert device.common[0].SN.value == "SIM000001"
