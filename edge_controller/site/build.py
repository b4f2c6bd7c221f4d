"""The controller for a site file, with the forecast that it names."""

from dataclasses import dataclass

from edge_controller.control.cycle import Controller
from edge_controller.control.old_agent import AgentController, Forecaster
from edge_controller.laws.roles import Forecast
from edge_controller.limits.moves import DAY_S
from edge_controller.site.file import SiteFile


@dataclass(frozen=True, slots=True)
class Loaded:
    """A site file, with all that it needs from the disk."""

    site: SiteFile
    forecast: Forecaster | None

    def steers_like(self, other: "Loaded") -> bool:
        keys = SiteFile.model_fields.keys() - {"status", "history"}
        alike = all(getattr(self.site, key) == getattr(other.site, key) for key in keys)
        return alike and self.forecast is None


def prepare(site: SiteFile) -> Loaded:
    """To spare a gateway's memory, code is loaded only for a site that uses it."""
    if site.peers:
        from edge_controller.mqtt.client import credentials

        credentials(site.peers)
    return Loaded(site, read_forecast(site))


def controller_for(
    site: SiteFile, forecast: Forecaster | None = None
) -> Controller | AgentController:
    if site.control.role == "site":
        return Controller(site)
    return AgentController(site, forecast or read_forecast(site))


def read_forecast(site: SiteFile) -> Forecaster | None:
    """One day, which repeats."""
    if site.forecast is None:
        return None
    from edge_controller.base.tables.profile import Profile, read_profile

    path, offset_s = site.forecast.path, site.forecast.offset_s
    load, pv = (
        read_profile(Profile.model_construct(file=path, column=kind, peak=1.0), kind)
        for kind in ("load", "pv")
    )

    def forecast(time_of_day_s: float) -> Forecast:
        time_s = (time_of_day_s + offset_s) % DAY_S
        return Forecast(load.at(time_s), pv.sun_at(time_s))

    return forecast
