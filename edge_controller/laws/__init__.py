"""The control laws. A built-in one is a file here, and an entry in one of these tables."""

from importlib import import_module
from typing import Any

from edge_controller.api import Law
from edge_controller.laws.local import Local
from edge_controller.laws.neighbour import Neighbour
from edge_controller.laws.roles import Role

# These need no feeder model.
FIELD_LAWS: dict[str, type[Law]] = {"local": Local, "neighbour": Neighbour}

# These need a plan, and have a class for each role. By name, since coordinators need numpy.
PLANNED_LAWS = {
    "coordinated": {
        "site": "coordinated.Member",
        "coordinator": "coordinators.coordinator.Coordinator",
    },
    "local-integral": {"site": "papers.li_qu.LocalIntegral"},
    "local-dual": {"site": "papers.li_qu.LocalDual"},
    "dual-ascent": {"site": "papers.dual_ascent.DualAscent"},
    "accelerated-dual": {
        "site": "papers.accelerated_dual.AcceleratedDual",
        "area": "coordinators.area.Area",
    },
    "projected-newton": {
        "site": "papers.follower.Follower",
        "centre": "coordinators.centre.ProjectedNewton",
    },
    "gradient": {"site": "papers.follower.Follower", "centre": "coordinators.centre.Gradient"},
    "scaled-gradient": {
        "site": "papers.follower.Follower",
        "centre": "coordinators.centre.ScaledGradient",
    },
    "two-level": {
        "site": "papers.two_level.Member",
        "leader": "papers.two_level.Leader",
        "dispatcher": "coordinators.dispatcher.Dispatcher",
    },
}
COORDINATED = "coordinated"
LAWS = (*FIELD_LAWS, *PLANNED_LAWS)


def role_class(law: str, role: str) -> type[Role[Any]]:
    module, _, name = PLANNED_LAWS[law][role].rpartition(".")
    found: type[Role[Any]] = getattr(import_module(f"{__name__}.{module}"), name)
    return found
