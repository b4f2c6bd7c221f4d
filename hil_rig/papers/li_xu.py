"""Li, Xu, Zhao and Zhang on IEEE 37-bus. `docs/research/papers/li-xu.md` gives the set-up."""

from hil_rig.papers import li_xu_day, li_xu_sensitivity, li_xu_tables
from hil_rig.papers.cases import Case

CASES = (
    Case(li_xu_tables.overvoltage),
    Case(li_xu_tables.undervoltage),
    Case(li_xu_tables.convergence),
    Case(li_xu_tables.lost_messages),
    Case(li_xu_tables.lost_messages_in_500_runs, long=True),
    Case(li_xu_tables.another_impedance),
    Case(li_xu_sensitivity.cost_of_curtailment),
    Case(li_xu_sensitivity.upper_voltage_step),
    Case(li_xu_sensitivity.limit_step),
    Case(li_xu_sensitivity.lower_voltage_step),
    Case(li_xu_day.day),
    Case(li_xu_tables.own_law, own_law=True),
    Case(li_xu_day.own_law_for_a_day, own_law=True),
)
