"""A running `edge-controller fleet`, with a real broker, and its page in a real browser."""

import asyncio
import json
import re
import time

import aiomqtt
import pytest

from edge_controller.control.alarms import ALARMS, alarm
from edge_controller.fleet.desk import Event, open_desk
from edge_controller.fleet.planned import FILE_NAME
from edge_controller.fleet.watch import Watch
from tests.support.browser import browser
from tests.support.fleet import (
    SETTINGS,
    alarmed,
    answering,
    codes_in,
    of_the_first_release,
    summary,
    topic_of,
    watching,
    write_desk,
)
from tests.support.processes import eventually, until

HOSTILE = '<img src=x onerror="document.body.remove()">'
NAMES = "#sites .name"


async def test_once_waits_for_an_enrolled_site_and_notes_it(mosquitto, tmp_path):
    operator = write_desk(tmp_path / "desk", mosquitto.url, ["h1"])
    watch = Watch(str(operator))
    async with (
        answering(mosquitto, summary("h1")),
        aiomqtt.Client("127.0.0.1", mosquitto.port) as late,
    ):
        await late.publish(topic_of("h2"), json.dumps(summary("h2")), qos=1, retain=True)
        asking = asyncio.create_task(watch.once(60))
        await until(lambda: "h1" in watch.fleet.summaries)
        await late.publish(topic_of("h2"), json.dumps(summary("h2")))
        await asking

    assert codes_in(watch.view().document()) == {"h1": [], "h2": []}
    assert open_desk(str(operator)).sites() == ["h1", "h2"]


async def test_a_folder_that_cannot_be_written_is_a_notice(mosquitto, tmp_path):
    operator = write_desk(tmp_path / "desk", mosquitto.url, ["h1"])
    (tmp_path / "desk/seen.jsonl").symlink_to(tmp_path / "no/such/file")  # it stops root too
    watch = Watch(str(operator))
    async with answering(mosquitto, summary("h2"), summary("h1")):
        await watch.once(60)

    document = watch.view().document()
    assert codes_in(document) == {"h1": [], "h2": []}
    assert [notice[:25] for notice in document["notices"]] == ["New sites cannot be noted"]


async def test_after_the_desk_has_slept_what_it_heard_before_is_old(
    mosquitto, tmp_path, monkeypatch
):
    watch = Watch(str(write_desk(tmp_path / "desk", mosquitto.url, ["h1"])))
    async with answering(mosquitto, summary("h1")):
        await watch.once(60)
    wall = time.time
    monkeypatch.setattr(time, "time", lambda: wall() + 8.5 * 3600)

    assert watch.view().site("h1")["state"] == "Silent for 8 h."
    watch.fleet.hear(topic_of("h1"), json.dumps(summary("h1")).encode(), False, time.monotonic())
    assert watch.view().site("h1")["state"] == "Fine."


async def test_a_site_that_does_not_come_back_with_the_broker_is_soon_silent(mosquitto, tmp_path):
    watch = Watch(str(write_desk(tmp_path / "desk", mosquitto.url, ["h1", "h2"])))
    for name in ("h1", "h2"):
        minute_ago_s = time.monotonic() - 60
        watch.fleet.hear(topic_of(name), json.dumps(summary(name)).encode(), False, minute_ago_s)

    async with answering(mosquitto, summary("h1")):
        hearing = asyncio.create_task(watch.keep_hearing())
        await until(lambda: watch.view().site("h1")["age_s"] < 60)
        hearing.cancel()
        await asyncio.gather(hearing, return_exceptions=True)

    assert codes_in(watch.view().document()) == {"h1": [], "h2": ["silent"]}


@pytest.mark.slow
async def test_it_follows_the_desks_files_and_calls_the_roll_only_once(mosquitto, tmp_path):
    folder = tmp_path / "desk"
    operator = write_desk(folder, mosquitto.url, ["h1", "h2"])
    desk = open_desk(str(operator))
    desk.note_seen(["gone"])
    async with (
        answering(mosquitto, *map(summary, ["h1", "h2", "new"])) as sites,
        watching(operator) as fleet,
    ):
        await fleet.codes({"h1": [], "h2": [], "new": [], "gone": ["not-heard"]})
        await until(lambda: "new" in desk.sites())

        write_desk(folder, mosquitto.url, ["h1", "h3"], revoked=["h2"])
        desk.forget(["gone"])
        desk.record([Event(site="h1", change="c", result="changed", overrides={"margin_pu": 0.01})])
        updated = {"h1": ["settings-drift"], "h2": ["revoked"], "h3": ["not-heard"], "new": []}
        await fleet.codes(updated)

        whole = (folder / FILE_NAME).read_text()
        (folder / FILE_NAME).write_text(whole[:20])
        torn = await fleet.document(lambda document: "out of date" in str(document["notices"]))
        (folder / FILE_NAME).write_text(whole)
        await fleet.document(lambda document: "out of date" not in str(document["notices"]))

    assert (FILE_NAME in torn["notices"][0], codes_in(torn)) == (True, updated)
    assert sites.calls == 1


def street():
    ignored = alarm("set-point-ignored", device='Inverter "roof-east"', what="var set-point").text
    return [
        *(summary(f"house-{k}", lost_kwh=0.01) for k in range(6, 206)),
        summary("house-1", cap_pu=0.5, lost_kwh=4.2, voltage_pu=[1.047, 1.047]),
        summary("house-2", **alarmed("set-point-ignored", ignored), voltage_pu=[1.04, 1.06]),
        summary("house-3", law=HOSTILE, release=HOSTILE, settings=SETTINGS | {HOSTILE: HOSTILE})
        | alarmed("oscillation", HOSTILE),
        of_the_first_release("house-4"),
    ]


@pytest.mark.slow
async def test_the_page_as_an_operator_uses_it(mosquitto, tmp_path):
    operator = write_desk(tmp_path / "desk", mosquitto.url, [f"house-{k}" for k in range(1, 206)])
    async with (
        answering(mosquitto, *street()) as sites,
        watching(operator, "--every=3") as fleet,
        browser(tmp_path) as tab,
    ):
        await tab.open(fleet.url)
        await tab.shows("#heard", ["204 of 205"])
        names = await tab.texts(NAMES)
        assert (names[:6], len(names)) == ([f"house-{k}" for k in (2, 3, 5, 1, 4, 6)], 200)
        [capped] = await tab.texts('[data-site="house-1"]')
        assert re.search(r"Capped at 50 %.*1\.047 pu.*251\.3 V.*4\.20 kWh.*s ago", capped, re.S)
        assert await tab.texts("#energy") == ["6.2 kWh"]
        assert HOSTILE in (await tab.texts('[data-site="house-3"] .state'))[0]
        for width in (360, 800, 1280):
            await tab.resize(width)
            assert await tab.layout_faults() == []
        await tab.click("#more")
        await tab.shows(NAMES, lambda names: len(names) == 205)

        await tab.click("#codes a")
        await tab.shows(NAMES, ["house-2"])
        assert await tab.texts("#codes .picked .remedy") == [ALARMS["set-point-ignored"].remedy]
        await tab.click("#clear")
        await tab.shows("#found", [""])

        # The search and the order outlast new figures, and a reload.
        await tab.click("#heads .lost a")
        await tab.shows(NAMES, lambda names: names[0] == "house-1")
        await tab.type("#search", "HOUSE-20")
        sites.summaries["house-203"]["lost_kwh"] = 9.0
        found = [f"house-{k}" for k in (203, 20, 200, 201, 202, 204, 205)]
        await tab.shows(NAMES, found)
        assert await tab.value("document.activeElement.id") == "search"
        await tab.open(await tab.value("location.href"))
        await tab.shows(NAMES, found)
        await tab.click("#sites a")
        await tab.shows("#site", ["house-203"])
        await tab.click("#back")
        await tab.shows(NAMES, found)

        await tab.open(f"{fleet.url}#site=house-3")
        await tab.shows("#findings li", lambda texts: texts and texts[0].startswith(HOSTILE))
        assert await tab.texts(".figures span") == ["1.030 pu", "247.2 V", "7.50 kW", "-1.50 kvar"]
        assert {"pu", "V", "240", "kW, kvar", "now"} <= set(await tab.texts("svg text"))
        lines = "[...document.querySelectorAll('.trace')].map((line) => line.getTotalLength() > 0)"
        await eventually(lambda: tab.value(lines), lambda drawn: drawn == [True] * 4)
        await tab.resize(360)
        assert await tab.layout_faults() == []
        assert await tab.value("document.images.length") == 0
        await tab.value("location.hash = 'site=nobody'")
        await tab.shows("#findings li", ["There is no such site."])
        assert await tab.texts(".figures") == []


@pytest.mark.slow
async def test_the_page_says_when_it_has_lost_the_broker_or_its_server(mosquitto, tmp_path):
    operator = write_desk(tmp_path / "desk", mosquitto.url, ["h1"])
    async with watching(operator, "--every=1") as fleet, browser(tmp_path) as tab:
        async with answering(mosquitto, summary("h1")):
            await tab.open(fleet.url)
            await tab.shows("#sites .state", ["Fine."])

        await mosquitto.stop()
        await tab.shows("#alarms li", lambda texts: texts and "cannot be reached" in texts[0])
        [shown] = await tab.texts("#all")
        assert ("Not known" in shown, re.findall(r"1\.03|7\.5|Fine", shown)) == (True, [])
        assert (await tab.value("document.title")).startswith("No broker")

        await mosquitto.start()
        async with answering(mosquitto, summary("h1")):
            await tab.shows("#sites .state", ["Fine."])
            assert await tab.texts("#lost, #alarms li") == []

            fleet.process.terminate()
            await tab.shows("#lost", lambda texts: texts and "What is shown is from" in texts[0])
        assert await tab.value("+getComputedStyle(document.querySelector('main')).opacity") < 0.5
        assert (await tab.value("document.title")).startswith("No answer")
        assert await fleet.process.wait() == 0
