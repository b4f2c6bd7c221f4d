"""The sites of one process, under a service manager: readiness, the watchdog and reloads."""

import asyncio
import logging
import os
import signal
import socket
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from edge_controller.base.errors import InputError, RunError
from edge_controller.daemon import check
from edge_controller.daemon.claims import Claims
from edge_controller.daemon.site_daemon import SiteDaemon
from edge_controller.drivers.modbus.bus import Buses
from edge_controller.site.build import Loaded, load
from edge_controller.site.file import SiteFile
from edge_controller.site.loading import load_sites

log = logging.getLogger(__name__)

_FEED_S = 0.5  # at most this often
_SPARE_THREADS = 16  # for the disk, and for devices that a reload adds


class Supervisor:
    """systemd's notification protocol, which is one datagram for each piece of news."""

    def __init__(self) -> None:
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        self.daemons: Sequence[SiteDaemon] = ()
        self._fed_at_s, self._cycles_then = 0.0, list[int]()

    def notify(self, news: str) -> None:
        if self._address:
            address = "\0" + self._address[1:] if self._address[0] == "@" else self._address
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(news.encode(), socket.MSG_DONTWAIT, address)

    def cycled(self) -> None:
        """The watchdog is fed only once every site has made another cycle."""
        if not self._address or time.monotonic() - self._fed_at_s < _FEED_S:
            return
        cycles = [daemon.cycles for daemon in self.daemons]
        if all(map(int.__gt__, cycles, self._cycles_then or [0] * len(cycles))):
            self.notify("WATCHDOG=1" if self._cycles_then else "READY=1\nWATCHDOG=1")
            self._fed_at_s, self._cycles_then = time.monotonic(), cycles


async def run_sites(sites: Sequence[SiteFile], cycles: int | None = None) -> None:
    """SIGHUP reloads their files."""
    loop, hangup, supervisor = asyncio.get_running_loop(), asyncio.Event(), Supervisor()
    loop.add_signal_handler(signal.SIGHUP, hangup.set)
    # Connecting to a broker and looking up a name each block a thread, and must not queue.
    threads = _SPARE_THREADS + sum(1 + len(site.devices()) for site in sites)
    loop.set_default_executor(ThreadPoolExecutor(threads))
    with closing(Buses(hurried=True)) as buses, closing(Claims()) as claims:
        lock = asyncio.Lock()
        daemons = [
            SiteDaemon(site, buses, supervisor.cycled, lock) for site in _take(sites, claims)
        ]
        supervisor.daemons = daemons
        try:
            async with asyncio.TaskGroup() as tasks:
                running = [tasks.create_task(daemon.run(cycles)) for daemon in daemons]
                reloading = tasks.create_task(_reload_on(hangup, lock, daemons, claims, buses))
                try:
                    await asyncio.wait(running)
                finally:
                    reloading.cancel()
                    supervisor.notify("STOPPING=1")
        finally:
            if not all(daemon.released for daemon in daemons):
                raise RunError("A device was not handed back, and no timer will do it.")


def prepare(site: SiteFile) -> Loaded:
    """To spare a gateway's memory, code is loaded only for a site that uses it."""
    if site.peers:
        from edge_controller.mqtt.client import credentials

        credentials(site.peers)
    return load(site)


def _take(sites: Sequence[SiteFile], claims: Claims) -> list[Loaded]:
    """All that can go wrong with the files goes wrong here, before anything has changed."""
    loaded = [prepare(site) for site in sites]
    claims.add(sites)
    for site in sites:
        for warning in check.warnings(site):
            log.warning("%s: %s", site.name, warning)
    return loaded


async def _reload_on(
    hangup: asyncio.Event,
    lock: asyncio.Lock,
    daemons: Sequence[SiteDaemon],
    claims: Claims,
    buses: Buses,
) -> None:
    while True:
        await hangup.wait()
        hangup.clear()
        async with lock:
            await _reload(daemons, claims, buses)


async def _reload(daemons: Sequence[SiteDaemon], claims: Claims, buses: Buses) -> None:
    paths = [daemon.site.path for daemon in daemons]
    try:
        loaded = await asyncio.to_thread(lambda: _take(load_sites(paths), claims))
    except (InputError, RunError) as error:
        log.error("Not reloaded, so the old settings stay. %s", str(error).replace("\n", " "))
        return
    for daemon, new in zip(daemons, loaded, strict=True):
        await daemon.reload(new)
        log.info("%s: Reloaded %s.", new.file.name, new.file.path)
    sites = [daemon.site for daemon in daemons]
    buses.keep_only((d.url, d.unit) for site in sites for d in site.devices().values())
    await asyncio.to_thread(claims.keep_only, sites)
