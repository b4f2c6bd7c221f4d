"""Tang, Hill and Liu on IEEE 34 and 123-bus. `docs/research/papers/tang.md` gives the set-up."""

from hil_rig.papers.cases import Case
from hil_rig.papers.tang.days import day_as_shipped, day_on_a_chain, day_on_a_tree, own_law
from hil_rig.papers.tang.stage_two import acceleration

CASES = (
    Case(day_on_a_chain),
    Case(day_on_a_tree),
    Case(acceleration),
    Case(day_as_shipped, long=True),
    Case(own_law, own_law=True),
)
