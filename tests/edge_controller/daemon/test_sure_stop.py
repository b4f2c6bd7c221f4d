"""`stop --all` never reports success while a gateway steers."""

import json
import re

import pytest

from tests.support.gateway import gateway
from tests.support.processes import command, until

pytestmark = pytest.mark.slow


def leave_out(pilot, name):
    """As for a gateway that was added by hand."""
    text = pilot.operator.read_text()
    pilot.operator.write_text(re.sub(rf'\s*"{name}",?', "", text))
    planned = json.loads((path := pilot.operator.with_name("planned.json")).read_text())
    del planned["sites"][name]
    path.write_text(json.dumps(planned))


async def shut_out(pilot, name, *topics):
    blocks = (path := pilot.folder / "broker/acl").read_text().split("\n\n")
    for k, block in enumerate(blocks):
        if block.startswith(f"user {name}\n"):
            lines = [line for line in block.split("\n") if not line.endswith(topics)]
            assert len(lines) == block.count("\n") + 1 - len(topics)
            blocks[k] = "\n".join(lines)
    path.write_text("\n\n".join(blocks))
    await pilot.broker.stop()
    await pilot.broker.start()


@pytest.mark.parametrize("listed", [True, False])
async def test_a_gateway_that_the_broker_keeps_the_stop_from_is_named(start_pilot, listed):
    pilot = await start_pilot(law="local")
    await shut_out(pilot, "h2", "operator/all", "operator/site/h2")
    if not listed:
        leave_out(pilot, "h2")
    async with gateway(pilot.site("h1"), pilot.site("h2")):
        await until(lambda: pilot.bench.commanded(1)[0])

        answers = await pilot.order("stop", "--all", "--wait=3", status=1)

        assert pilot.bench.commanded(1)[0]  # so the trouble is real
        assert "has not obeyed" in answers["h2"]["state"]
        assert answers["h1"]["ok"]


async def test_one_that_hears_only_its_own_stop_is_given_that(start_pilot):
    pilot = await start_pilot(law="local")
    await shut_out(pilot, "h2", "operator/all")
    async with gateway(pilot.site("h1"), pilot.site("h2")):
        await until(lambda: pilot.bench.commanded(1)[0])

        answers = await pilot.order("stop", "--all", "--wait=3", status=1)

        assert not any(pilot.bench.commanded(1))
        assert "given its own: stopped and released" in answers["h2"]["state"]


async def test_a_gateway_that_was_once_seen_is_missed_until_it_is_forgotten(start_pilot):
    pilot = await start_pilot(law="local")
    leave_out(pilot, "h2")

    async def forget(name):
        return await command("edge-controller", "forget", pilot.operator, name)

    async with gateway(pilot.site("h1")):
        async with gateway(pilot.site("h2")):
            await until(lambda: pilot.bench.commanded(1)[0])

        # First the broker remembers it, and then, when the broker has lost all, the desk does.
        for _ in range(2):
            answers = await pilot.order("stop", "--all", "--wait=3", status=1)
            assert "no answer" in answers["h2"]["state"]
            await pilot.broker.stop()
            (pilot.folder / "broker/mosquitto.db").unlink(missing_ok=True)
            await pilot.broker.start()

        assert "still planned" in (await forget("h1")).stderr
        assert "has not seen" in (await forget("h3")).stderr
        assert (await forget("h2")).returncode == 0
        assert [*await pilot.order("stop", "--all", "--wait=20")] == ["h1"]
        async with gateway(pilot.site("h2")):
            assert [*await pilot.order("stop", "--all", "--wait=20")] == ["h1", "h2"]
        await pilot.order("stop", "--all", "--wait=1", status=1)


async def test_a_broken_file_at_the_desk_does_not_hold_a_stop_back(start_pilot):
    pilot = await start_pilot(law="local")
    pilot.operator.with_name("planned.json").write_text("{")
    pilot.operator.with_name("seen.jsonl").mkdir()
    async with gateway(pilot.site("h1"), pilot.site("h2")):
        await until(lambda: pilot.bench.commanded(1)[0])

        done = await command("edge-controller", "stop", pilot.operator, "--all")

        assert not any(pilot.bench.commanded(1))
        assert (done.returncode, "may be missing" in done.stderr) == (1, True)
