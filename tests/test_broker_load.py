"""A tiny run of the broker's load test, and the desk behind a large fleet's retained summaries."""

import re
import resource
import subprocess
import sys

import psutil
import pytest

from benchmarks.broker_plan import Options, plan
from edge_controller.fleet.connection import connection_to
from edge_controller.fleet.operator_file import OperatorFile
from edge_controller.fleet.overview import Fleet
from edge_controller.mqtt import topics
from tests.support.files import ROOT
from tests.support.mosquitto import Mosquitto
from tests.support.processes import until

pytestmark = pytest.mark.slow


def test_every_light_site_is_heard_and_stopped_and_comes_back(tmp_path):
    Mosquitto(tmp_path)  # it skips if there is none
    words = [sys.executable, "-m", "benchmarks.broker", "--sites=30", "--group=10", "--seconds=1"]

    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=True)

    rows = {line[:62].strip(): float(line[62:71]) for line in done.stdout.splitlines()}
    assert [figure for what, figure in rows.items() if what.startswith("Sites")] == [0] * 4
    assert rows["Seconds until all are back after a crash"] < float("inf")
    assert "Seconds of silence in a reload" in rows


async def test_the_desk_loses_nothing_while_it_waits_for_the_broker(tmp_path):
    """As for its order's acknowledgement, which comes behind every retained summary."""
    broker, heard = Mosquitto(tmp_path), set()
    listeners = {topics.EVERY_ANSWER: lambda site, payload: heard.add(site)}
    await broker.start()
    try:
        settings = OperatorFile(url=broker.url)
        async with connection_to(settings, Fleet([]), listeners=listeners) as desk:
            for k in range(5100):
                await desk.send(topics.in_group("a", f"answer/h{k}"), "")
            await until(lambda: len(desk.client.messages) == 5100)
            await desk.listen(60, lambda: True)
    finally:
        await broker.stop()

    assert len(heard) == 5100


def test_the_shared_rules_of_the_recipe_are_those_that_were_measured(tmp_path):
    plan(tmp_path, Options(sites=2, patterns=True))

    [written] = re.findall(r"^pattern [^`]*", (ROOT / "docs/pilot/broker.md").read_text(), re.M)

    assert written.split() == (tmp_path / "broker/acl").read_text().split()


def test_the_start_script_lifts_the_usual_limit_on_open_files(tmp_path):
    Mosquitto(tmp_path)
    plan(tmp_path, Options(sites=2))
    words = ["sh", "-c", "ulimit -Sn 1024; exec sh broker/start.sh"]

    with psutil.Popen(words, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as broker:
        try:
            assert any("running" in line for line in broker.stderr)
            soft, hard = broker.rlimit(resource.RLIMIT_NOFILE)
        finally:
            broker.kill()

    assert soft == min(hard, 65536)
