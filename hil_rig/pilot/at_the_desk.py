"""Fetch what the desk lacks, and then open what it has."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from edge_controller.base.cli import StoppedError, run_until_signal
from edge_controller.base.errors import InputError, RunError
from edge_controller.fleet.desk import Desk
from edge_controller.fleet.minute_file import FILE_NAME, MinuteFile
from edge_controller.fleet.minutes import collect, minute_file, roster
from hil_rig.pilot.gaps import DeskNews

_PROGRESS_S = 10.0


@contextmanager
def fetched(
    desk: Desk, wait_s: int, tell: Callable[[str], None]
) -> Iterator[tuple[MinuteFile | None, DeskNews]]:
    expected, shut_out = roster(desk)
    unfinished, trouble, told_s = {}, None, time.monotonic()

    def progress(left: int) -> None:
        nonlocal told_s
        if left and time.monotonic() - told_s > _PROGRESS_S:
            told_s = time.monotonic()
            tell(f"Fetching minutes. Sites still to finish: {left}. What has come is kept.")

    try:
        if wait_s:
            unfinished = run_until_signal(collect(desk, wait_s, progress=progress))
    except StoppedError:
        raise
    except (RunError, InputError) as error:
        trouble = f"{error} So this report is of what the desk already had."
    with ExitStack() as stack:
        file, kept = None, {}
        if (desk.folder / FILE_NAME).exists():
            file = stack.enter_context(minute_file(desk, to_write=False))
            kept = file.problems()
        problems = {name: why for name, why in kept.items() if why} | unfinished | shut_out
        revoked = (name for name, why in shut_out.items() if why == "revoked")
        names = {*expected, *kept, *unfinished, *revoked}
        asked = bool(wait_s) and not trouble
        yield file, DeskNews(names, problems, trouble, asked, int(time.time() // 60))
