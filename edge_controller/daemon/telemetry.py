"""Where a cycle's record goes: the log, the status, the operator and the history."""

import asyncio
import logging
import math
from contextlib import suppress
from typing import TYPE_CHECKING

from pydantic import ValidationError

from edge_controller.base.errors import RunError
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.modes import Mode
from edge_controller.mqtt import topics
from edge_controller.site.file import SiteFile
from edge_controller.telemetry.log import SiteLog
from edge_controller.telemetry.monitor import Monitor
from edge_controller.telemetry.record import Record
from edge_controller.telemetry.summary import summary_of

if TYPE_CHECKING:
    from edge_controller.mqtt.broker import BrokerConnection, Listeners
    from edge_controller.telemetry.history.minutes import Ask
    from edge_controller.telemetry.history.writer import Writer
    from edge_controller.telemetry.server import Server

log = logging.getLogger(__name__)

_HEARTBEAT_S = 60.0
_LEAST_GAP_S = {"urgent": 0.0, "asked": 0.5, "news": 10.0}


class Telemetry:
    """None of them can stop control. One that fails raises an alarm."""

    def __init__(self, site: SiteFile, mode: Mode) -> None:
        self._site, self._log, self._monitor = site, SiteLog(site, mode), Monitor(site)
        self._server: Server | None = None
        self._writer: Writer | None = None
        self._broker: BrokerConnection | None = None
        self._problem: Alarm | None = None
        self._said: tuple[object, object] = None, None
        self._said_at_s = -math.inf

    def open(self) -> None:
        """Their modules are loaded only for a site that uses them."""
        site, self._problem = self._site, None
        if site.history and not self._writer:
            from edge_controller.telemetry.history.writer import Writer

            self._writer = Writer(site.history)
        if site.status and not self._server:
            from edge_controller.telemetry.site_routes import serve_site

            try:
                self._server = serve_site(site.status.listen, self._monitor)
                log.info("%s: The status page is at %s.", site.name, self._server.url)
            except RunError as error:
                self._problem = alarm("status-unavailable", reason=error)

    async def change(self, site: SiteFile) -> None:
        before, self._site = self._site, site
        await self.close(server=site.status != before.status, writer=site.history != before.history)
        await asyncio.to_thread(self.open)

    async def close(self, server: bool = True, writer: bool = True) -> None:
        if server and (old_server := self._server):
            self._server = None
            await asyncio.to_thread(old_server.close)
        if writer and (old_writer := self._writer):
            self._writer = None
            await asyncio.to_thread(old_writer.close)

    def listeners(self, site: SiteFile) -> "Listeners":
        """Its module is loaded now, and not between two cycles."""
        if not site.peers:
            return {}
        from edge_controller.telemetry.history.minutes import LIMIT_BYTES, Ask

        def hear(payload: bytes) -> None:
            with suppress(ValidationError):
                self._answer(Ask.model_validate_json(payload[:LIMIT_BYTES]))

        return {topics.ask_minutes_of(site.name): hear}

    def _answer(self, ask: "Ask") -> None:
        """The history's thread reads the disk, and the answer comes back to this one."""
        site, writer, loop = self._site, self._writer, asyncio.get_running_loop()
        if not (site.inverter or site.meter or site.switches):
            self._send_minutes(site.name, ask.refused("no-inverters"))
        elif not site.history:
            self._send_minutes(site.name, ask.refused("no-history"))
        elif not site.history.share:
            self._send_minutes(site.name, ask.refused("not-shared"))
        elif writer:  # or else a reload is opening it, and the desk will ask again
            path = site.history.path

            def reply() -> None:
                from edge_controller.telemetry.history.sharing import answer

                text = answer(path, site.name, ask)
                loop.call_soon_threadsafe(self._send_minutes, site.name, text)

            writer.after_writing(reply)

    def _send_minutes(self, name: str, text: str) -> None:
        if self._broker:
            self._broker.send(f"minutes/{name}", text)

    def alarms(self) -> list[Alarm]:
        return [found for found in (self._problem, self._writer and self._writer.problem) if found]

    def take(self, record: Record, broker: "BrokerConnection | None") -> None:
        self._broker = broker
        self._monitor.take(record)
        self._log.note(record, self._monitor.state.let_go_pu)
        if writer := self._writer:
            writer.add(record)
        if broker:
            self._report(record, broker)

    def _report(self, record: Record, broker: "BrokerConnection") -> None:
        """At once for a stop, soon for other news or a roll call, and otherwise seldom."""
        urgent = record.mode, record.stops, record.holding and not record.mode.steers
        news = record.decision.law, record.alarms
        due = {"urgent": urgent != self._said[0], "asked": broker.asked}
        due["news"] = news != self._said[1]
        gap_s = min((_LEAST_GAP_S[why] for why in due if due[why]), default=_HEARTBEAT_S)
        if record.now_s - self._said_at_s >= gap_s:
            self._said, self._said_at_s, broker.asked = (urgent, news), record.now_s, False
            summary = summary_of(self._monitor.state)
            broker.send(f"status/{record.site.name}", summary.model_dump_json())
