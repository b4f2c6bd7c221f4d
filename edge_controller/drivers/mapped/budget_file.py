"""An inverter's write budget, kept on disk so that no restart renews it."""

import asyncio
import math
import time
from collections import Counter

from edge_controller.control.signals import Allowance
from edge_controller.control.write_budget import WriteBudget
from edge_controller.site.state_file import StateFile, StateFileError

_MOST = 100_000  # in one entry
_BUCKET_S = 10  # writes are counted at the end of theirs, which bounds the file


class BudgetFile:
    def __init__(self, file: StateFile, per_day: int) -> None:
        self._file = file
        self.budget = WriteBudget(per_day)
        self.problem: StateFileError | None = None
        self._saved: dict[str, int] | None = None
        self.load()

    def load(self) -> None:
        """`probe` and `release` count theirs in the same file."""
        try:
            entries = self._file.load()
            if self._saved is None or entries not in (self._saved, {}):
                # A clock that has gone back makes them count for longer, and never for less.
                ages_s = [(max(time.time() - int(key), 0), n) for key, n in entries.items()]
                now_s = time.monotonic()
                written_s = (now_s - age_s for age_s, n in ages_s for _ in range(min(n, _MOST)))
                self.budget, self._saved = WriteBudget(self.budget.per_day, written_s), entries
            self.problem = None
        except (StateFileError, ValueError, OverflowError):
            self._saved = None
            self.problem = StateFileError(
                f"{self._file.path} cannot be read, so its writes cannot be counted. Delete that "
                "file, which begins the count anew"
            )

    @property
    def readable(self) -> bool:
        return self._saved is not None

    def allowance(self) -> Allowance:
        return self.budget.allowance(time.monotonic())

    async def spend(self, releasing: bool) -> None:
        """Before the request. A disk that fails stops all but a release."""
        now_s, unix_s = time.monotonic(), time.time()
        written_s = (*self.allowance().written_s, now_s)
        ends = Counter(math.ceil((unix_s - now_s + at_s) / _BUCKET_S) for at_s in written_s)
        entries = {str(end * _BUCKET_S): count for end, count in ends.items()}
        try:
            if self.readable:
                await asyncio.to_thread(self._file.save, entries)
                self._saved, self.problem = entries, None
        except StateFileError as error:
            self.problem = error
        if self.problem and not releasing:
            raise self.problem
        self.budget.spend(now_s)
