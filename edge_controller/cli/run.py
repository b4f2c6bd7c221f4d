"""`edge-controller run`, and its log."""

import logging
import logging.handlers
import os
import queue
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from edge_controller.base.cli import StoppedError, run_until_signal
from edge_controller.cli.options import FILE
from edge_controller.daemon.service import run_sites
from edge_controller.site.loading import load_sites

log = logging.getLogger("edge_controller")


@click.command("run")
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
