"""The files of each release still open whole, and none of its names has gone.

They go in through the commands and the wire, as a user's do, so these tests outlive any reshaping
of the modules. Only addresses, times and periods are changed, in a copy.
"""

import asyncio
import csv
import itertools
import json
import os
import re
import shutil
import time
import tomllib
from contextlib import asynccontextmanager

import aiomqtt
import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from sim_plant.modbus.servers import serve_tcp
from tests.support.bench import ANY_PORT
from tests.support.files import NEEDS_A_CAP_PU, ROOT, regulated_lane, shared, write_toml
from tests.support.gateway import STATUS, gateway
from tests.support.processes import command, eventually, line_with, started, until
from tests.support.registers import control_registers, write
from tools.command_reference import programs

RELEASES = sorted(path.parent.name for path in ROOT.parent.glob("shared/released/*/README.md"))


@pytest.fixture(params=RELEASES or ["absent"])
def release(request, tmp_path):
    """A writable copy, with the passwords that a release leaves out."""
    source, folder = shared(f"released/{request.param}"), tmp_path / "release"
    for path in filter(lambda path: path.is_file(), source.rglob("*")):
        copy = folder / path.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    for path in list(folder.rglob("*.toml")):
        for name in re.findall(r'password_file = "(.*)"', path.read_text()):
            (secret := path.parent / name).parent.mkdir(exist_ok=True)
            secret.write_text("made-up\n")
            secret.chmod(0o600)
    return folder


def load(path):
    return (tomllib.loads if path.suffix == ".toml" else json.loads)(path.read_text())


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def pointed(path, broker=None, device=None):
    """That site or operator's file, on this test's own servers. A site gets a status page."""
    document = load(path)
    if broker:
        document.get("peers", document)["url"] = broker.url
    for table in (*document.get("inverter", ()), *document.get("tap_changer", ())):
        table["url"] = device
    return write_toml(path, document | ({"status": STATUS} if "control" in document else {}))


def shape(value, path=""):
    """Each key path with the type of its value, as in keys.json."""
    if path:
        kind = type(value).__name__
        yield path, {"int": "float", "NoneType": None}.get(kind, kind)
    if isinstance(value, dict):
        for key, item in value.items():
            yield from shape(item, f"{path}/{key}")
    elif isinstance(value, list):
        for item in value:
            yield from shape(item, f"{path}/[]")


def gone(released, *documents):
    """The released key paths that no document has with that type. One that was null has none."""
    found = {pair for document in documents for pair in shape(document)}
    found |= {(path, None) for path, _ in found}
    return [pair for pair in released.items() if pair not in found]


def help_of(program, *words):
    """By flag, its listed values, or else every word of its entry in --help."""
    shown = CliRunner().invoke(programs()[program], [*words, "--help"], terminal_width=10_000)
    assert shown.exit_code == 0, shown.output
    entries = re.split(r"\n  (?=-)", shown.output.split("Options:")[1].split("Commands:")[0])
    flags = {}
    for entry in entries[1:]:
        flag, listed = re.match(r"(\S+)(?: \[(\S+)\]\s)?", entry).groups()
        flags[flag] = {flag, *re.findall(r"[\w.-]*\w", listed or entry)}
    return flags


async def printed(*words):
    done = await command(*words, "--json")
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


@asynccontextmanager
async def listening(broker):
    """Yields a client, and the payloads that it has heard by topic."""
    heard = {}

    async def follow():
        async for message in client.messages:
            heard.setdefault(str(message.topic), []).append(json.loads(message.payload or "null"))

    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        await client.subscribe("voltwarden/#")
        following = asyncio.create_task(follow())
        try:
            yield client, heard
        finally:
            following.cancel()


async def say(client, message, **changes):
    payload = message["payload"]
    await client.publish(message["topic"], payload and json.dumps(payload | changes), qos=1)


def test_every_command_flag_and_listed_value_is_still_there(release):
    missing = []
    for program, commands in load(release / "commands.json").items():
        for name, flags in commands.items():
            now = help_of(program, *name.split())
            missing += [
                f"{program} {name} {flag} {word}"
                for flag, values in flags.items()
                for word in (flag, *values)
                if word not in now.get(flag, ())
            ]

    assert missing == []


@pytest.mark.parametrize(
    ("name", "never_took"),
    [
        ("compare", set()),
        ("hosting", set()),
        ("run", {"tuned-curve", "optimum"}),
        ("plan", {"tuned-curve", "optimum", "none", "ieee1547"}),
    ],
)
def test_every_law_is_still_offered(release, name, never_took):
    laws = set(load(release / "keys.json")["laws"]) - never_took

    assert laws - help_of("hil-rig", name)["--law"] == set()


async def test_the_scenario_runs_with_the_same_score_keys_and_trace_columns(release):
    keys, trace = load(release / "keys.json"), release / "trace.csv"

    scores = await printed(
        *("hil-rig", "run", release / "scenario.toml", "--law=local", "--seconds=150"),
        f"--trace={trace}",
    )

    assert gone(keys["run"], scores) == []
    assert [*rows(trace)[0]][: len(keys["trace"])] == keys["trace"]
    assert {row["site"] for row in rows(trace)} == {"h1", "h2", "h3"}
    assert len(rows(trace)) == 3 * 150


@pytest.mark.slow
async def test_a_comparison_has_the_same_keys(release):
    # With goals that every law meets, some row names a simpler law that is as good.
    document = await printed(
        *("hil-rig", "compare", release / "scenario.toml", "--seconds=150"),
        *("--max-out-pct=100", "--max-curtailed-pct=100"),
    )

    assert gone(load(release / "keys.json")["compare"], document) == []


@pytest.mark.parametrize("folder", ["neighbour", "coordinated", "state", "history"])
def test_every_site_file_passes_check(release, folder):
    paths = sorted((release / folder).glob("*.toml"))
    assert paths
    for path in paths:
        site = load(path)
        devices = len(site.get("inverter", ())) + len(site.get("tap_changer", ()))

        done = CliRunner().invoke(programs()["edge-controller"], ["check", str(path)])

        assert done.exit_code == 0, done.output
        assert f"{devices} device(s), law {site['control']['law']}, mode control" in done.stdout


async def test_the_history_gives_every_row_and_column_again(release):
    folder = release / "history"

    done = await command(
        "edge-controller",
        "export",
        folder / "house.toml",
        "--csv=out.csv",
        cwd=folder,
        env=os.environ | {"TZ": "UTC"},
    )

    assert done.returncode == 0, done.stderr
    before, now = rows(folder / "history.csv"), rows(folder / "out.csv")
    assert [*now[0]][: len(before[0])] == [*before[0]]
    assert [{column: row[column] for column in before[0]} for row in now] == before


async def test_a_daemon_adds_to_the_history_and_keeps_its_rows(release, start_bench):
    bench, folder = await start_bench(), release / "history"
    site = pointed(folder / "house.toml", device=bench.url())

    await command("edge-controller", "run", site, "--cycles=5")
    await command("edge-controller", "export", site, "--csv", folder / "out.csv")

    before, now = rows(folder / "history.csv"), rows(folder / "out.csv")
    columns = before[0].keys() - {"time"}
    values = [[[row[column] for column in columns] for row in each] for each in (before, now)]
    assert [row for row in values[0] if row not in values[1]] == []
    assert len(now) > len(before)


async def test_the_dump_replays_and_scans_as_it_did(release):
    before = load(release / "dump/scan.json")
    async with started("sim-plant", "replay", release / "dump/inverter.json", "--port=0") as replay:
        url = await line_with(replay.stdout, r"tcp://[\d.:]+")

        now = await printed("edge-controller", "scan", url)

    assert gone(load(release / "keys.json")["scan"], now) == []
    for old, new in zip(before["devices"], now["devices"], strict=True):
        assert {key: new[key] for key in old} == old


async def test_a_stop_holds_until_it_is_resumed(release, start_bench, mosquitto):
    bench = await start_bench()
    async with gateway(pointed(release / "state/stopped.toml", mosquitto, bench.url())) as daemon:
        status = await daemon.status(lambda status: status["law"])
        assert (status["mode"], bench.inverters[0].writes.total()) == ("stopped", 0)

        # A state file that cannot be read is a stop too, but with an alarm.
        await daemon.status(lambda status: not status["alarms"])
        await printed("edge-controller", "resume", mosquitto.url, "--site=stopped")

        await until(lambda: bench.commanded()[0])


async def test_a_displaced_var_mode_is_put_back(release, start_bench):
    bench = await start_bench(quirks={"fixed_power_factor": True})
    write(bench.inverters[0], OutPFSet_Ena=0)
    site = pointed(release / "state/crashed.toml", device=bench.url())

    done = await command("edge-controller", "release", site)

    assert done.returncode == 0, done.stderr
    assert control_registers(bench.inverters[0])["OutPFSet_Ena"] == 1
    assert not list(release.glob("state/displaced-*"))


@pytest.mark.parametrize(("hours_ago", "used_up"), [(1, True), (25, False)])
async def test_a_taps_moves_count_for_a_day(release, start_bench, mosquitto, hours_ago, used_up):
    [path] = release.glob("state/moves-*")
    state = load(path)
    shift_s = time.time() - 3600 * hours_ago - max(map(float, state["entries"]))
    moves = {f"{float(at_s) + shift_s:.3f}": tap for at_s, tap in state["entries"].items()}
    path.write_text(json.dumps(state | {"entries": moves}))
    bench = await start_bench(feeder=regulated_lane(release))
    tap, *_ = bench.farm.switchgear.values()

    async with (
        serve_tcp({1: tap}, ANY_PORT) as at,
        gateway(pointed(release / "state/centre.toml", mosquitto, f"tcp://{at}")) as daemon,
    ):
        await until(lambda: tap.reads >= 3)
        status = await daemon.status()

    assert any("moves_per_day" in alarm for alarm in status["alarms"]) == used_up


async def test_a_site_understands_the_released_messages(release, start_bench, mosquitto):
    bench, messages = await start_bench(), load(release / "mqtt.json")
    site = pointed(release / "coordinated/h1.toml", mosquitto, bench.url())
    site.write_text(site.read_text().replace("period_s = 1.0", "period_s = 0.2"))
    async with listening(mosquitto) as (client, heard), gateway(site) as daemon:
        summaries, count = heard.setdefault(messages["summary"]["topic"], []), itertools.count(100)

        async def told():
            for kind in ("request", "dispatch"):
                await say(client, messages[kind], count=next(count))
            await asyncio.sleep(0.2)
            return await daemon.status()

        status = await eventually(told, lambda s: s["law"] == "coordinated" and "h2" in s["peers"])
        assert status["peers"]["h2"]["absorb"] == pytest.approx(
            messages["request"]["payload"]["absorb"], abs=0.001
        )
        assert not any(status["dropped_messages"].values())

        for kind, mode in [
            ("stop-all", "stopped"),
            ("resume-all", "control"),
            ("stop-site", "stopped"),
        ]:
            await say(client, messages[kind])
            await daemon.status(lambda status, mode=mode: status["mode"] == mode)

        # Once it has settled, a site sends a summary only when called, or after a minute.
        await asyncio.sleep(2)
        summaries.clear()
        await say(client, messages["roll-call"])
        await until(lambda: summaries, seconds=5)


async def test_a_coordinator_answers_the_released_report(release, mosquitto):
    messages = load(release / "mqtt.json")
    report, dispatch, count = messages["report"], messages["dispatch"], itertools.count(100)
    site = pointed(release / "coordinated/coordinator.toml", mosquitto)
    async with listening(mosquitto) as (client, heard), gateway(site):

        async def told():
            for name in ("h1", "h2", "h3"):
                topic = report["topic"].replace("/h1", f"/{name}")
                await say(client, report | {"topic": topic}, site=name, count=next(count))
            await asyncio.sleep(0.5)
            return heard.get(dispatch["topic"])

        answers = await eventually(told, bool)

    assert gone(dict(shape(dispatch["payload"])), *answers) == []


@pytest.mark.parametrize("folder", ["neighbour", "coordinated"])
async def test_the_operator_reads_the_released_summary(release, mosquitto, folder):
    messages = load(release / "mqtt.json")
    operator = pointed(release / folder / "operator/operator.toml", mosquitto)
    async with listening(mosquitto) as (client, heard):
        fleet = asyncio.create_task(
            command("edge-controller", "fleet", operator, "--json", "--wait=1")
        )
        await until(lambda: messages["roll-call"]["topic"] in heard)
        await say(client, messages["summary"])
        sites = {site["site"]: site for site in json.loads((await fleet).stdout)["sites"]}

    assert sites.keys() == set(load(operator)["sites"])
    for key in ("mode", "law", "p_kw", "q_kvar", "cap_pu", "alarms"):
        assert sites["h1"][key] == messages["summary"]["payload"][key]


@pytest.mark.slow
async def test_the_planned_sites_give_every_status_key_metric_and_message(
    release, start_bench, mosquitto
):
    keys, messages = load(release / "keys.json"), load(release / "mqtt.json")
    bench = await start_bench(houses=3, source_pu=NEEDS_A_CAP_PU)
    folder = release / "coordinated"
    first, *others = (pointed(folder / f"h{k + 1}.toml", mosquitto, bench.url(k)) for k in range(3))
    operator = pointed(folder / "operator/operator.toml", mosquitto)
    async with (
        listening(mosquitto) as (_, heard),
        gateway(*others, pointed(folder / "coordinator.toml", mosquitto)),
        gateway(first) as daemon,
    ):

        async def keys_gone():
            return gone(keys["status"], await daemon.status())

        async def metrics_gone():
            families = text_string_to_metric_families((await daemon.get("metrics"))[1])
            now = {sample.name: sorted(sample.labels) for f in families for sample in f.samples}
            return [name for name, labels in keys["metrics"].items() if now.get(name) != labels]

        async def messages_gone():
            return [
                (kind, lost)
                for kind, message in messages.items()
                for sent in [heard.get(message["topic"], [])]
                if (lost := gone(dict(shape(message["payload"])), *sent) if sent else "all")
            ]

        await daemon.status(lambda status: status["law"] == "coordinated")
        for ask in (keys_gone, metrics_gone):
            await eventually(ask, lambda lost: not lost)
        for order in (["fleet"], ["stop", "--all"], ["resume", "--all"], ["stop", "--site=h1"]):
            await command("edge-controller", order[0], operator, *order[1:], "--json")
        await eventually(messages_gone, lambda lost: not lost)
