import gc
import os
from contextlib import AsyncExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.support.bench import Bench
from tests.support.debian import NO_SYSTEMD
from tests.support.mosquitto import Mosquitto
from tests.support.pilot import Pilot
from tests.support.processes import command, free_port

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each full collection during a simulation walks every test's objects


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    strict = os.environ.get("VOLTWARDEN_NO_SKIPS")
    if report.skipped and strict and NO_SYSTEMD not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"Not allowed to skip: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def own_desk(tmp_path_factory, monkeypatch):
    """So that no test finds, or leaves, sites in the user's own state folder."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


@pytest.fixture
async def start_bench(tmp_path):
    """Call it for a farm that runs on the wall clock until the test ends."""
    async with AsyncExitStack() as stack:

        async def start(**options):
            bench = Bench(tmp_path, **options)
            stack.push_async_callback(bench.close)
            await bench.start()
            return bench

        yield start


@pytest.fixture
async def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    await broker.start()
    yield broker
    await broker.stop()


@pytest.fixture
async def start_pilot(start_bench):
    pilots = []

    async def start(law="neighbour", login="password", more=("--mode=control",), **options):
        pilot = Pilot(await start_bench(houses=2, **options), port := free_port())
        planned = await command(
            *("hil-rig", "plan", pilot.bench.folder / "scenario.toml", "--law", law),
            *("--out", pilot.folder, "--login", login, *more),
            f"--broker=mqtts://127.0.0.1:{port}",
        )
        assert planned.returncode == 0, planned.stderr
        pilots.append(pilot)
        await pilot.broker.start()
        return pilot

    yield start
    for pilot in pilots:
        await pilot.broker.stop()
