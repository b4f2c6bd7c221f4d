"""Child processes that never outlive the rig."""

import asyncio
import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from edge_controller.base.cli import finish
from edge_controller.base.errors import InputError, RunError

_GRACE_S = 10.0
_PR_SET_PDEATHSIG = 1
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def module(*arguments: object) -> list[str]:
    """The command that runs a Python module."""
    return [sys.executable, "-P", "-m", *map(str, arguments)]


class Child:
    """It can be ended and started again. Signals go to all that it has started, too."""

    def __init__(self, command: Sequence[str], log: Path, env: Mapping[str, str] = {}) -> None:
        self._command, self._env, self.log = command, env, log
        self._process: subprocess.Popen[bytes] | None = None
        self._ended_at_s: float | None = None  # by us
        self._frozen = False

    def start(self) -> None:
        try:
            with self.log.open("ab") as output:
                self._process = subprocess.Popen(
                    self._command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    env={**os.environ, **self._env},
                    start_new_session=True,  # Ctrl-C reaches the rig alone, which stops them
                    preexec_fn=die_with_parent,
                )
        except OSError as error:
            raise InputError(
                f"{self._command[0]} cannot be started ({error.strerror}). Check the command. "
                "A script needs a #! line and Unix line endings."
            ) from None
        self._ended_at_s, self._frozen = None, False

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def check(self) -> None:
        if self._process and self._ended_at_s is None and not self._running():
            tail = "\n".join(self.log.read_text(errors="replace").splitlines()[-5:])
            status = self._process.returncode
            raise RunError(
                f"{self.log.stem} ended with status {status}, so the run is void."
                + " It must stay in the foreground." * (status == 0)
                + f" Its log ends:\n{tail}" * bool(tail)
            )

    def end(self, number: signal.Signals) -> None:
        self._ended_at_s = self._ended_at_s or time.monotonic()
        self._signal(number)
        self.freeze(False)

    def reload(self) -> None:
        self._signal(signal.SIGHUP)

    def revive(self) -> None:
        """If we ended it: start it again, once it has gone."""
        if self._ended_at_s is not None and self._gone():
            self.start()

    def freeze(self, frozen: bool) -> None:
        if frozen != self._frozen:
            self._frozen = frozen
            self._signal(signal.SIGSTOP if frozen else signal.SIGCONT)

    async def stop(self) -> None:
        self.end(signal.SIGTERM)
        while not self._gone():
            await asyncio.sleep(0.02)

    def _gone(self) -> bool:
        if self._ended_at_s and time.monotonic() - self._ended_at_s > _GRACE_S:
            self._signal(signal.SIGKILL)
        if self._running():
            return False
        self._signal(signal.SIGKILL)  # what a wrapper script left behind
        self._process = None
        return True

    def _running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def _signal(self, number: signal.Signals) -> None:
        if self._process:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, number)


@asynccontextmanager
async def running(children: Sequence[Child]) -> AsyncIterator[None]:
    async def stop_all() -> None:
        await asyncio.gather(*(child.stop() for child in children))

    try:
        for child in children:
            child.start()
        yield
    finally:
        await finish(stop_all())


def die_with_parent() -> None:
    if _LIBC:  # even if the rig is killed
        _LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
