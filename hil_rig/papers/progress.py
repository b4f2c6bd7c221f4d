"""Progress for a case with several long loops."""

from collections.abc import Iterator
from dataclasses import replace

from hil_rig.papers.feeders import Data


def in_parts(data: Data, count: int) -> Iterator[Data]:
    """One for each loop, in turn, so that the progress never goes back."""

    def part(done: int) -> Data:
        return replace(data, on_progress=lambda share: data.on_progress((done + share) / count))

    return map(part, range(count))
