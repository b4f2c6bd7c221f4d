"""Run trials on every core, in processes that end with the rig, or on a cluster."""

import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from edge_controller.base.errors import RunError
from hil_rig.benches.live.processes import die_with_parent
from hil_rig.planning.site_files import files_of
from hil_rig.study.evidence import Evidence
from hil_rig.study.kept import Kept
from hil_rig.study.trials import Failure, Submit, Trial, run_trial
from sim_plant.plant import Plant
from sim_plant.scenario import Scenario


@contextmanager
def workers(
    scenarios: Iterable[Scenario],
    laws: Iterable[str],
    jobs: int | None,
    scheduler: str | None,
    tell: Callable[[str], None],
) -> Iterator[Submit]:
    """A run that an interrupted study finished is not made again."""
    files = dict.fromkeys(files_of(laws))
    for scenario in {(s.time.date, s.pv.seed): s for s in scenarios}.values():
        files |= dict.fromkeys(Plant(scenario).files)  # which also checks each
    kept, reused = Kept(files), threading.Event()
    if scheduler:
        from hil_rig.study.cluster import on_a_cluster

        pool = on_a_cluster(scheduler, scenario, [*files], tell)
    else:
        pool = _on_every_core(jobs)

    def submit(trial: Trial) -> Future[Evidence | Failure]:
        future: Future[Evidence | Failure] = Future()

        def keep(run: Future[Evidence | Failure]) -> None:
            try:
                kept.save(trial, run.result())
                future.set_result(run.result())
            except Exception as error:  # it is raised again in the study's thread
                future.set_exception(error)

        if (found := kept.load(trial)) is None:
            start(trial).add_done_callback(keep)
        else:
            future.set_result(found)
            if not reused.is_set():
                reused.set()
                tell("Going on from the runs that an interrupted study finished.")
        return future

    with pool as start:
        try:
            yield submit
        except KeyboardInterrupt:
            tell(f"Finished runs are kept in {kept.folder}. Give the same command to go on.")
            raise
    kept.clear()


@contextmanager
def _on_every_core(jobs: int | None) -> Iterator[Submit]:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the processes fill the cores already
    others, spawn = set(multiprocessing.active_children()), multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory(prefix="voltwarden-") as scratch:
        pool = ProcessPoolExecutor(jobs or _cores(), spawn, _start, (scratch,))
        try:
            yield lambda trial: pool.submit(run_trial, trial)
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
