"""Where a pilot's minutes are: in copied histories, in the desk's file, or in both."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge_controller.base.errors import InputError
from edge_controller.fleet.minute_file import MinuteFile
from edge_controller.fleet.overview import natural
from edge_controller.telemetry.history.minutes import Powers, Unit, Voltages
from edge_controller.telemetry.history.reader import chunks, opened
from edge_controller.telemetry.history.sums import Head, Row, sums


class Series(NamedTuple):
    source: int  # the history that it came of
    head: Head
    rows: np.ndarray


class Sources:
    """The desk's minutes are read a site at a time, so that years of a fleet fit in memory."""

    def __init__(self, histories: Sequence[Path]) -> None:
        self.desk: MinuteFile | None = None
        self._copied = defaultdict[str, list[Series]](list)
        for number, path in enumerate(histories):
            if not (found := list(_read(path, -1 - number))):
                raise InputError(f"{path} holds no cycles yet. Leave it out.")
            for name, series in found:
                self._copied[name].append(series)

    @property
    def names(self) -> list[str]:
        asked = sorted(self.desk.problems(), key=natural) if self.desk else []
        return list(dict.fromkeys(chain(asked, self._copied)))

    def of(self, name: str, first_minute: int, last_minute: int) -> list[Series]:
        """At least those minutes."""
        found = list(self._copied.get(name, ()))
        if self.desk:
            for source, head, raw in self.desk.blocks(name, first_minute, last_minute):
                width = len((Powers if isinstance(head, Unit) else Voltages)._fields)
                found.append(Series(source, head, np.frombuffer(raw, "<i8").reshape(-1, width)))
        return found


def _read(path: Path, source: int) -> Iterator[tuple[str, Series]]:
    with opened(path) as database:
        for first, last in chunks(database):
            grouped = defaultdict[tuple[str, Head], list[Row]](list)
            for name, head, row in sums(database, first, last):
                grouped[name, head].append(row)
            for (name, head), rows in grouped.items():
                yield name, Series(source, head, np.array(rows, np.int64))
