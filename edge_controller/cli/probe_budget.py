"""What a probe may write to an inverter that a maker's map steers, and what that costs."""

from dataclasses import dataclass

from edge_controller.cli.stepper import ProbeError
from edge_controller.control.write_budget import HELD_BACK
from edge_controller.drivers.mapped.budget_file import BudgetFile
from edge_controller.drivers.mapped.connection import MappedConnection

# Each second var step is the release. With only two, a neighbour's load could give a wrong sign.
VAR_WRITES = (4, 6)
CAP_WRITES = 2  # and as many again for a limit switch that is off


@dataclass(frozen=True, slots=True)
class Writes:
    least: int
    most: int
    left: int  # of the budget, beforehand
    var_steps: int  # at the most

    def __str__(self) -> str:
        count = str(self.least) + f" to {self.most}" * (self.most > self.least)
        return f"it takes {count} of the {self.left} writes that are left in its budget"


def require_set_up(inverter: MappedConnection) -> None:
    """The set-up is stored in the inverter, so it is never written from here."""
    if why_not := inverter.registers.why_monitor_only():
        raise ProbeError(f"it can only be monitored: {why_not}")
    if inverter.missing_set_up("all"):
        raise ProbeError("its one-time set-up is incomplete. Give the installer the list")
    if inverter.writer.writes and inverter.settings.max_writes_per_day is None:
        raise ProbeError(
            "it may keep set-points in flash, which wears, so nothing was written. If its owner "
            "agrees, give max_writes_per_day in its table, such as 20"
        )
    if (budget := inverter.writer.writes) and inverter.lacks_budget:
        plan_writes(inverter, budget, bool(inverter.registers.table.vars), tries_cap=True)


def plan_writes(
    inverter: MappedConnection, budget: BudgetFile, tries_vars: bool, tries_cap: bool
) -> Writes:
    """All of them, the restoring ones too, leave what is held back for a release."""
    if budget.problem:
        raise ProbeError(budget.problem)
    functions, allowance = inverter.writer.functions, budget.allowance()
    switches = "cap" in functions and functions["cap"].needs_switch
    least = sum(bool(function.owned) for function in functions.values())  # an earlier run's
    least += VAR_WRITES[0] * tries_vars + CAP_WRITES * tries_cap * (1 + switches)
    if allowance.spare < least:
        enough = least + HELD_BACK
        fix = f"Raise max_writes_per_day to {enough} or more"
        if allowance.per_day >= enough:
            fix = "Each write comes back after 24 hours: wait, or raise max_writes_per_day"
        raise ProbeError(
            f"it needs {least} writes, and {HELD_BACK} more are held back for a release, but its "
            f"budget has {allowance.left} left. Nothing was written. {fix}"
        )
    more = VAR_WRITES[1] - VAR_WRITES[0]
    more *= tries_vars and allowance.spare >= least + more
    return Writes(least, least + more, allowance.left, VAR_WRITES[0] + more)
