"""Changes from the desk, through a real broker to real daemons."""

import asyncio
import json

import pytest

from edge_controller.fleet.operator_file import USERNAME, load_operator
from edge_controller.mqtt import topics
from edge_controller.mqtt.client import client_for
from edge_controller.site.remote_table import digest_of
from tests.support.files import NEEDS_A_CAP_PU
from tests.support.gateway import gateway
from tests.support.processes import command, until

pytestmark = pytest.mark.slow
WAIT = "--wait=20"


@pytest.fixture
async def pilot(start_pilot):
    return await start_pilot(more=["--remote"])


def steered(pilot):
    return [pilot.bench.commanded(k)[0] for k in (0, 1)]


async def change(pilot, *arguments, status=0):
    answers = await pilot.order("set", WAIT, *arguments, status=status)
    return {site: answer["result"] for site, answer in answers.items()}


async def test_a_change_is_tried_made_kept_recorded_and_undone(pilot):
    paths = pilot.site("h1"), pilot.site("h2")
    written = [path.read_bytes() for path in paths]
    async with gateway(*paths) as daemon:
        assert await change(pilot, "mode=control", "--site=h2", "--dry-run") == {"h2": "ready"}
        await pilot.bench.steps(5)
        assert sum(inverter.writes.total() for inverter in pilot.bench.inverters) == 0
        assert pilot.bench.v_pu() > 1.055

        assert await change(pilot, "mode=control", "--site=h2") == {"h2": "changed"}
        await until(lambda: steered(pilot) == [False, True])
        assert await change(pilot, "mode=control", "--all") == {"h1": "changed", "h2": "unchanged"}
        await pilot.bench.held()
        await daemon.logged("h1: The operator's change .*: mode from shadow to control")
        await daemon.stop()
    assert steered(pilot) == [False, False]

    async with gateway(*paths):
        await until(lambda: all(steered(pilot)))
        assert await change(pilot, "--undo") == {"h1": "changed"}
        await until(lambda: steered(pilot) == [False, True])
        assert await change(pilot, "--undo") == {"h2": "changed"}
        await until(lambda: not any(steered(pilot)))

    assert [path.read_bytes() for path in paths] == written
    lines = map(json.loads, (pilot.folder / "changes-h2.jsonl").read_text().splitlines())
    at_the_site = {line["change"]: line["after"]["mode"] for line in lines}
    assert list(at_the_site.values()) == ["control", "shadow"]
    listed = await command("edge-controller", "set", pilot.operator, "--history", "--site=h2")
    assert [line.split(", ")[2][:20] for line in listed.stdout.splitlines()] == [*at_the_site]
    assert (
        "no change to undo"
        in (await command("edge-controller", "set", pilot.operator, "--undo")).stderr
    )


async def test_one_refusal_changes_nothing_unless_the_operator_says_so(pilot):
    paths = pilot.site("h1", remote={"mode": ["shadow"]}), pilot.site("h2")
    async with gateway(*paths):
        both = "mode=control", "--all"
        assert await change(pilot, *both, status=1) == {"h1": "refused", "h2": "ready"}
        assert not list(pilot.folder.glob("changes-*"))

        assert (await change(pilot, *both, "--partial", status=1))["h2"] == "changed"
        await until(lambda: steered(pilot) == [False, True])


async def test_it_is_off_unless_the_file_opts_in(start_pilot):
    pilot = await start_pilot(more=[])
    async with gateway(pilot.site("h1")):
        answers = await pilot.order("set", "mode=control", "--all", "--wait=4", status=1)

    assert "[remote]" in answers["h1"]["detail"]
    assert answers["h2"]["result"] == "silent"


async def test_only_the_operator_can_change_a_site_and_a_message_acts_once(pilot):
    def request(name, revision, **values):
        return json.dumps({"version": 1, "id": name, "revision": revision, "values": values})

    operator = client_for(load_operator(str(pilot.operator)), USERNAME)
    async with operator:
        await operator.publish(topics.change_of("h2"), request("kept", 0, mode="control"), 1, True)
        async with gateway(pilot.site("h2")) as daemon:
            await change(pilot, "margin_pu=0.004", "--site=h2", "--dry-run")  # it is connected
            for name in ("h1", "h2"):
                async with pilot.client(name) as site:
                    await site.publish(topics.change_of("h2"), request(name, 0, mode="control"), 1)
            for payload in (
                request("first", 0, margin_pu=0.004),
                request("second", 1, margin_pu=0.005),
                request("first", 0, margin_pu=0.004),
            ):
                await operator.publish(topics.change_of("h2"), payload)
            await daemon.logged("first is refused. It has been changed since")
            await operator.publish(topics.change_of("h2"), b"\xff[")
            await daemon.logged("not understood")

    lines = (pilot.folder / "changes-h2.jsonl").read_text().splitlines()
    assert [json.loads(line)["change"] for line in lines] == ["first", "second"]
    assert pilot.bench.inverters[1].writes.total() == 0


async def test_a_change_that_cannot_be_kept_is_not_made(pilot):
    (pilot.folder / "changes-h2.tmp").mkdir()
    async with gateway(pilot.site("h2")) as daemon:
        answers = await pilot.order("set", "mode=control", "--site=h2", WAIT, status=1)

        assert "cannot be written" in answers["h2"]["detail"]
        assert (await daemon.status())["mode"] == "shadow"


async def test_a_new_plan_arrives_in_parts_with_a_new_law(pilot):
    planned = json.loads((path := pilot.operator.with_name("planned.json")).read_text())
    plan = planned["sites"]["h2"]["plan"]
    plan["weights"] |= {f"far-house-{k}": 0.5 for k in range(2000)}
    path.write_text(json.dumps(planned))
    async with gateway(pilot.site("h1"), pilot.site("h2")) as daemon:
        assert await change(pilot, "--plan", "--all") == {"h1": "unchanged", "h2": "changed"}
        await daemon.logged(f"h2: .* plan from \\w+ to {digest_of(plan)}")
        # This one makes the site connect anew, while its answer is due.
        assert await change(pilot, "law=local", "--site=h2") == {"h2": "changed"}
        assert await change(pilot, "--reset", "--all") == {"h1": "unchanged", "h2": "changed"}

        plan["var_authority_pu"] = -1.0
        path.write_text(json.dumps(planned))
        answers = await pilot.order("set", "--plan", "--site=h2", WAIT, status=1)
        assert "plan.var_authority_pu" in answers["h2"]["detail"]


async def test_stages_go_on_while_all_is_well(pilot):
    async with gateway(pilot.site("h1"), pilot.site("h2")):
        staged = "margin_pu=0.005", "--all", "--stages=1", "--watch=1"
        assert await change(pilot, *staged) == {"h1": "changed", "h2": "changed"}


async def test_stages_halt_on_an_alarm_that_the_change_brings(start_pilot):
    pilot = await start_pilot(more=["--remote"], source_pu=NEEDS_A_CAP_PU)
    pilot.bench.inject("ignored-writes", site="h1")
    async with gateway(pilot.site("h1"), pilot.site("h2")):
        staged = "mode=control", "--all", "--stages=1", "--watch=60", WAIT
        done = await command("edge-controller", "set", pilot.operator, *staged)

        assert done.returncode == 1
        assert "Halted on new alarms: h1 (" in done.stderr
        assert "--undo" in done.stderr
        assert "h2: not yet changed" in done.stdout
        assert pilot.bench.inverters[1].writes.total() == 0
        again = await command("edge-controller", "set", pilot.operator, *staged)
        assert "Halted on new alarms: h1 (" in again.stderr
        assert pilot.bench.inverters[1].writes.total() == 0

        await change(pilot, "mode=control", "--all")
        assert await change(pilot, "--undo") == {"h1": "changed", "h2": "changed"}


async def test_shadow_is_no_success_until_the_inverter_is_released(start_pilot):
    pilot = await start_pilot(more=["--remote", "--mode=control"])
    async with gateway(pilot.site("h1"), pilot.site("h2")):
        await until(lambda: all(steered(pilot)))
        await pilot.bench.unplug(1)

        results = await change(pilot, "mode=shadow", "--all", "--wait=4", status=1)

        assert (results, steered(pilot)) == ({"h1": "changed", "h2": "holding"}, [False, True])


async def test_a_revoked_site_is_named_and_bars_no_change_and_no_undo(pilot):
    async with gateway(pilot.site("h1"), pilot.site("h2")):
        await change(pilot, "margin_pu=0.004", "--all")
        planned = json.loads((path := pilot.operator.with_name("planned.json")).read_text())
        path.write_text(json.dumps(planned | {"revoked": ["h2"]}))

        assert await change(pilot, "margin_pu=0.005", "--all") == {"h1": "changed"}
        results = await change(pilot, "mode=shadow", "--all", status=1)

        assert results == {"h1": "unchanged", "h2": "revoked"}
        for _ in range(2):
            assert await change(pilot, "--undo") == {"h1": "changed"}


async def test_stages_halt_when_a_site_falls_silent_or_proves_nothing(pilot):
    staged = "set", pilot.operator, "--all", "--stages=1", "--watch=3", "--wait=4"
    async with gateway(pilot.site("h2")), gateway(pilot.site("h1")) as first:
        await pilot.order("stop", "--site=h1", WAIT)
        done = await command("edge-controller", *staged, "mode=control")
        assert "proved nothing" in done.stderr

        running = asyncio.create_task(command("edge-controller", *staged, "margin_pu=0.005"))
        await first.logged("margin_pu from")
        await asyncio.sleep(0.5)
        first.process.kill()
        assert "Halted: h1 " in (await running).stderr
    assert not (pilot.folder / "changes-h2.json").exists()
