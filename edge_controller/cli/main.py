"""The `edge-controller` command."""

import logging
import logging.handlers
import os
import queue
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import click

from edge_controller.base.cli import Commands, StoppedError, run_until_signal
from edge_controller.cli.options import FILE
from edge_controller.daemon.service import run_sites
from edge_controller.site.file import load_sites

log = logging.getLogger("edge_controller")


# Each is NAME_command in its module, which `run` never loads, to spare a gateway's memory.
_MODULES = {
    **dict.fromkeys(("check", "probe", "release", "scan", "service"), "cli.site_commands"),
    "commission": "cli.commission",
    "export": "cli.export",
    "install": "cli.install",
    "fleet": "cli.fleet",
    **dict.fromkeys(("forget", "resume", "stop"), "cli.stop"),
    "set": "cli.change",
}


class _OnDemand(Commands):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self.commands, *_MODULES})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        # For a name that is no command's, click suggests from those that are loaded.
        for name in {cmd_name} & {*self.list_commands(ctx)} or _MODULES:
            if name in self.commands:
                continue
            module = import_module(f"edge_controller.{_MODULES[name]}")
            self.add_command(getattr(module, f"{name}_command"))
        return super().get_command(ctx, cmd_name)


@click.group(cls=_OnDemand)
@click.version_option(package_name="voltwarden")
def main() -> None:
    """Hold a site's voltage within limits by steering its SunSpec inverters."""


@main.command("run")
@click.argument("paths", metavar="SITE.toml...", nargs=-1, required=True, type=FILE)
@click.option("--cycles", type=click.IntRange(min=1), help="Stop after this many cycles.")
def run_command(paths: tuple[Path, ...], cycles: int | None) -> None:
    """Run the control cycle until stopped.

    It then releases the inverters. SIGHUP reloads the site files.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until it can reload
    sites = load_sites(paths)
    with _logging(), suppress(StoppedError):
        run_until_signal(run_sites(sites, cycles))


class _ForJournald(logging.Formatter):
    """journald adds the time, and takes the priority from a prefix."""

    def format(self, record: logging.LogRecord) -> str:
        priority = {logging.INFO: 6, logging.WARNING: 4}.get(record.levelno, 3)
        return f"<{priority}>{record.getMessage()}"


def _to_journald() -> bool:
    """The variable is inherited, so it must name our own standard error."""
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


@contextmanager
def _logging() -> Iterator[None]:
    """Through a thread, so that a blocked terminal or disk cannot stall the cycle."""
    records: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    handler = logging.StreamHandler()
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(_ForJournald() if _to_journald() else plain)
    log.addHandler(logging.handlers.QueueHandler(records))
    log.setLevel(logging.INFO)
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)
    listener = logging.handlers.QueueListener(records, handler)
    listener.start()
    try:
        yield
    finally:
        listener.stop()
