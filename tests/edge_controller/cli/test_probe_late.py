"""`probe` on devices that renew their readings seldom or reply slowly, and on their replays."""

import json

import pytest

from sunspec_maps.models import model
from tests.support.fast_clock import leap_when_idle
from tests.support.probing import dumped, probed, replayed

SIGNS = ("command_sign", "measured_sign")
VERDICTS = (*SIGNS, "obeys_vars", "obeys_cap", "timer_works", "failure")
slow, full = pytest.mark.slow, pytest.mark.full


@pytest.mark.parametrize(
    ("refresh_s", "reply_s", "dead_time_s", "lag_s", "family"),
    [
        pytest.param(10, 0, 0.7, 0.8, "1xx", marks=slow),
        pytest.param(3, 1, 0.7, 0.8, "7xx", marks=slow),
        pytest.param(0, 1, 0.7, 0.8, "1xx", marks=slow),
        pytest.param(10, 1, 0.7, 0.8, "1xx", marks=full),
        pytest.param(10, 0, 3, 3, "7xx", marks=full),
        pytest.param(10, 0, 0, 0.1, "1xx", marks=full),
        pytest.param(5, 0.5, 0, 2, "7xx", marks=full),
        pytest.param(1, 0, 0.7, 0.8, "7xx", marks=full),
        pytest.param(0, 0, 0.7, 0.8, "7xx", marks=full),
    ],
)
async def test_it_tells_the_response_from_the_refresh_and_so_does_a_probe_of_the_replay(
    start_bench, monkeypatch, tmp_path, refresh_s, reply_s, dead_time_s, lag_s, family
):
    leap_when_idle(monkeypatch)
    inverter = {"refresh_s": refresh_s, "dead_time_s": dead_time_s, "lag_s": lag_s}
    quirks = {"reply_s": reply_s, "command_sign": -1}
    bench = await start_bench(source_pu=1.0, quirks=quirks, inverter=inverter | {"family": family})

    found, trace = await probed(bench.site())

    assert [found[key] for key in VERDICTS] == [-1, 1, True, True, True, None]
    assert found["refresh_s"] == pytest.approx(refresh_s, abs=0.15)
    assert f"refresh_s = {found['refresh_s']}" in found["site_lines"]
    true_s = bench.plant.scenario.inverter.response_s
    assert found["response_s"] == pytest.approx(true_s, abs=0.4 + reply_s / 2)
    assert bench.commanded() == (False, False)

    path = await dumped(bench.url(), tmp_path, trace)
    await bench.close()
    async with replayed(path) as url:
        again, _ = await probed(bench.site(inverter={"url": url}))

    assert [again[key] for key in VERDICTS] == [found[key] for key in VERDICTS]
    for key in ("refresh_s", "response_s", "volts_per_kvar"):
        assert again[key] == pytest.approx(found[key], abs=0.25), key
    assert json.loads(path.read_text())["trace"]["findings"]["response_s"] == found["response_s"]
    counter = "WH" if family == "1xx" else "TotWhInj"
    block = bench.inverters[0].blocks[101 if family == "1xx" else 701]
    last = block.address + model(block.model.id).points[counter].end - 1
    assert block.value(counter)
    assert not any(str(last) in request.changed for request in trace.requests)


@pytest.mark.parametrize(
    ("quirks", "key"),
    [
        pytest.param({"obeys": False}, "obeys_vars", marks=full),
        pytest.param({"timer": "dead"}, "timer_works", marks=full),
    ],
)
async def test_late_readings_hide_no_fault(start_bench, monkeypatch, tmp_path, quirks, key):
    leap_when_idle(monkeypatch)
    bench = await start_bench(source_pu=1.0, quirks=quirks, inverter={"refresh_s": 10})

    found, trace = await probed(bench.site())
    async with replayed(await dumped(bench.url(), tmp_path, trace)) as url:
        again, _ = await probed(bench.site(inverter={"url": url}))

    assert (found[key], again[key]) == (False, False)
    assert bool(found["site_lines"]) == (found["failure"] is None)


@full
async def test_a_device_with_no_noise_shows_its_refresh_in_the_steps(start_bench, monkeypatch):
    leap_when_idle(monkeypatch)
    inverter = {"refresh_s": 2, "noise_pu": 0, "lag_s": 1.0}
    bench = await start_bench(source_pu=1.0, inverter=inverter)

    found, _ = await probed(bench.site())

    assert (found["refresh_s"], found["command_sign"]) == (pytest.approx(2, abs=0.15), 1)
    assert found["response_s"] == pytest.approx(2.3, abs=0.4)
