"""What a plan leaves for the desk, and lets it change."""

from edge_controller.fleet.planned import PlannedSite
from edge_controller.laws import LAWS
from edge_controller.site.file import ControlSettings
from edge_controller.site.remote_table import values_of
from hil_rig.planning.site_files import Document

_LEEWAY_PU = 0.01


def remote_table(document: Document) -> Document:
    """The desk may not raise an owner's budget, nor move a limit by more than 0.01 pu."""
    control = _control(document)
    laws = ["local", "neighbour"] * (control.role == "site") + [control.law] * (control.law in LAWS)
    budget_pct = control.max_energy_loss_pct
    return {
        "mode": ["shadow", "control"],
        "law": list(dict.fromkeys(laws)),
        "v_min_pu": _around(control.v_min_pu),
        "v_max_pu": _around(control.v_max_pu),
        "margin_pu": [0.0, max(control.margin_pu, _LEEWAY_PU)],
        "max_energy_loss_pct": [0.0, 100.0 if budget_pct is None else budget_pct],
        "plan": True,
    }


def planned_site(document: Document) -> PlannedSite:
    plan = document.get("plan")
    values = values_of(_control(document), plan)
    return PlannedSite(group=document["peers"]["group"], values=values, plan=plan)


def _control(document: Document) -> ControlSettings:
    return ControlSettings.model_validate(document["control"])


def _around(limit_pu: float) -> list[float]:
    return [round(limit_pu - _LEEWAY_PU, 4), round(limit_pu + _LEEWAY_PU, 4)]
