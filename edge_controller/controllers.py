"""The controller for a site file, with the forecast that it names."""

from edge_controller.core.agent_controller import AgentController, Forecast
from edge_controller.core.controller import Controller
from edge_controller.core.switch_guard import DAY_S
from edge_controller.laws.roles import Outlook
from edge_controller.site import SiteFile
from voltwarden_common.tables.profile import Profile, read_profile


def controller_for(site: SiteFile) -> Controller | AgentController:
    if site.control.role == "site":
        return Controller(site)
    return AgentController(site, read_forecast(site))


def read_forecast(site: SiteFile) -> Forecast | None:
    """One day, which repeats."""
    if site.forecast is None:
        return None
    path, offset_s = site.forecast.path, site.forecast.offset_s
    load, pv = (
        read_profile(Profile.model_construct(file=path, column=kind, peak=1.0), kind)
        for kind in ("load", "pv")
    )

    def forecast(time_of_day_s: float) -> Outlook:
        time_s = (time_of_day_s + offset_s) % DAY_S
        return Outlook(load.at(time_s), pv.sun_at(time_s))

    return forecast
