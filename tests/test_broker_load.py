"""A tiny run of the broker's load test, and the desk behind a large fleet's retained summaries."""

import subprocess
import sys

import pytest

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
