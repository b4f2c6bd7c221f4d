"""How a paper's module lists its cases:

CASES = (Case(static), Case(large_day, long=True), Case(own_law, own_law=True))
"""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass

from hil_rig.papers.feeders import Data
from hil_rig.papers.results import Result


@dataclass(frozen=True, slots=True)
class Case:
    """`run` finds the user's law, if any, in `data.law`, and shows progress with `data.track`.

    A figure replaces an earlier one of the same number, so a long case may redraw one in full.
    """

    run: Callable[[Data], Iterator[Result]]
    _: KW_ONLY
    long: bool = False  # only with --long
    own_law: bool = False  # only with --law

    @property
    def title(self) -> str:
        return self.run.__name__.replace("_", " ")
