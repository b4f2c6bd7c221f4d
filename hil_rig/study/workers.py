"""Run trials on every core, in processes that end with the rig."""

import multiprocessing
import os
import signal
import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from hil_rig.benches.processes import die_with_parent
from voltwarden_common.errors import RunError


@contextmanager
def workers(jobs: int | None) -> Iterator[Executor]:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the processes fill the cores already
    others, spawn = set(multiprocessing.active_children()), multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory(prefix="voltwarden-") as scratch:
        pool = ProcessPoolExecutor(jobs or _cores(), spawn, _start, (scratch,))
        try:
            yield pool
        except BrokenProcessPool:
            raise RunError("A worker died, perhaps for lack of memory. Lower --jobs.") from None
        finally:
            for child in set(multiprocessing.active_children()) - others:
                child.kill()
            pool.shutdown(cancel_futures=True)


def _start(scratch: str) -> None:
    die_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tempfile.tempdir = scratch


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
