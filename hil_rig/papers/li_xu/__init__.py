"""Li, Xu, Zhao and Zhang on IEEE 37-bus. `docs/research/papers/li-xu.md` gives the set-up."""

from hil_rig.papers.cases import Case
from hil_rig.papers.li_xu import day, sensitivity, tables

CASES = (
    Case(tables.overvoltage),
    Case(tables.undervoltage),
    Case(tables.convergence),
    Case(tables.lost_messages),
    Case(tables.lost_messages_in_500_runs, long=True),
    Case(tables.another_impedance),
    Case(sensitivity.cost_of_curtailment),
    Case(sensitivity.upper_voltage_step),
    Case(sensitivity.limit_step),
    Case(sensitivity.lower_voltage_step),
    Case(day.day),
    Case(tables.own_law, own_law=True),
    Case(day.own_law_for_a_day, own_law=True),
)
