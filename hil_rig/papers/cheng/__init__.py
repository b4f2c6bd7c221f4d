"""Cheng, Wang, Guo and Zhang on the IEEE 123 and 8500-node feeders.

`docs/research/papers/cheng.md` gives the set-up.
"""

from hil_rig.papers.cases import Case
from hil_rig.papers.cheng.day import own_law_over_a_day, sampled_day, whole_day
from hil_rig.papers.cheng.large_feeder import day_on_8500_nodes, finer_day_on_8500_nodes
from hil_rig.papers.cheng.static import appendix_b, field_conditions, own_law, static

CASES = (
    Case(static),
    Case(field_conditions),
    Case(appendix_b),
    Case(sampled_day),
    Case(day_on_8500_nodes),
    Case(whole_day, long=True),
    Case(finer_day_on_8500_nodes, long=True),
    Case(own_law, own_law=True),
    Case(own_law_over_a_day, own_law=True),
)
