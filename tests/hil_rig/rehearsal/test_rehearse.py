"""The rehearsal judges itself by the plant, so these show that it runs, and that it can fail."""

import json

import psutil
import pytest

from tests.support.processes import command, line_with, started, until

SMALL = "hil-rig", "rehearse", "--sites=10", "--hold=10", "--period=0.5", "--json"


@pytest.mark.slow
@pytest.mark.timeout(700)
async def test_a_small_town_goes_through_a_whole_pilot(tmp_path):
    done = await command(*SMALL, "--out", tmp_path / "out", seconds=600)

    assert done.returncode == 0, done.stderr
    acts = {act["act"]: act for act in json.loads(done.stdout)["acts"]}
    assert [act["ok"] for act in acts.values()] == [True] * 7
    assert acts["shadow"]["peak_pu"] > 1.06 > 1.051 >= acts["staged control"]["peak_pu"]
    assert 0 < acts["stop"]["from_order_s"] < acts["stop"]["from_command_s"]
    assert acts["staged control"]["broker_out_kb_per_s"] > 0
    assert "h10" in (tmp_path / "out/pilot.html").read_text()


@pytest.mark.slow
async def test_it_fails_when_a_gateway_dies_and_leaves_nothing_running(tmp_path):
    async with started(*SMALL, "--out", tmp_path / "out") as process:
        await line_with(process.stderr, "^Shadow")
        children = psutil.Process(process.pid).children()
        next(child for child in children if "run" in child.cmdline()).kill()
        out, errors = await process.communicate()

    assert (process.returncode, b"did not pass" in errors) == (1, True)
    assert [act["ok"] for act in json.loads(out)["acts"]] == [True, False]
    await until(lambda: not any(child.is_running() for child in children))


async def test_it_overwrites_nothing(tmp_path):
    (tmp_path / "mine").touch()

    done = await command(*SMALL, "--out", tmp_path)

    assert (done.returncode, [*tmp_path.iterdir()]) == (2, [tmp_path / "mine"])
