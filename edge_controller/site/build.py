"""The one place that joins a site file, its laws and the limits into a site."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from edge_controller.api import Parameters, SetPoint
from edge_controller.base.errors import InputError
from edge_controller.control.cycle import Site
from edge_controller.control.decision import Decision
from edge_controller.control.fallback import ChainedLaw, FallbackChain
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Devices, Limit, PlannedLaw
from edge_controller.control.sensors import Sensors
from edge_controller.laws import LAWS, role_class
from edge_controller.laws.planned_coordinator import Forecaster, PlannedCoordinator
from edge_controller.laws.planned_site import PlannedSite, SiteBounds
from edge_controller.laws.roles import Forecast
from edge_controller.limits.battery import BatteryGuard
from edge_controller.limits.budget import Budget
from edge_controller.limits.capability import Capability
from edge_controller.limits.dead_band import DeadBand
from edge_controller.limits.energy import EnergyAccount
from edge_controller.limits.few_writes import FewWrites
from edge_controller.limits.frequency import Frequency, NoRise
from edge_controller.limits.futile_cut import WORTHWHILE_PU, FutileCut
from edge_controller.limits.margin import Margin
from edge_controller.limits.moves import DAY_S, MoveLimit, Moves
from edge_controller.limits.oscillation import Oscillation
from edge_controller.limits.out_of_limits import OutOfLimits
from edge_controller.limits.ramp import Ramp
from edge_controller.limits.shadow import Shadow
from edge_controller.limits.sign_test import SignTest
from edge_controller.limits.stop import Stop, Stops
from edge_controller.limits.tracking import Tracking
from edge_controller.limits.transient import Transient
from edge_controller.limits.volt_watt import VoltWatt
from edge_controller.peers.inbox import SiteInbox
from edge_controller.peers.requests import RequestInbox
from edge_controller.peers.roles import RoleInbox
from edge_controller.site.file import SiteFile

Publish = Callable[[ProcessImage, Decision], None]


@dataclass(frozen=True, slots=True)
class Loaded:
    """A site file, with all that it needs from the disk."""

    file: SiteFile
    forecast: Forecaster | None

    def steers_like(self, other: "Loaded") -> bool:
        """Whether a reload from that one has nothing to change or to read again."""
        keys = SiteFile.model_fields.keys() - {"status", "history", "remote"}
        alike = all(getattr(self.file, key) == getattr(other.file, key) for key in keys)
        return alike and self.forecast is None and self.file.control.law in LAWS


def load(file: SiteFile) -> Loaded:
    return Loaded(file, _read_forecast(file))


def build_site(
    loaded: Loaded, devices: Devices, stops: Stops, shadow: bool, publish: Publish
) -> tuple[Site, SiteInbox, EnergyAccount]:
    file, control, parameters = loaded.file, loaded.file.control, parameters_for(loaded.file)
    sensors = Sensors(
        [inverter.name for inverter in file.inverter],
        has_meter=file.meter is not None,
        period_s=control.period_s,
        response_s=file.response_s,
        hold_s=control.hold_s,
        shadow=shadow,
    )
    planned = partial(_planned_law, loaded)
    laws = [
        ChainedLaw(
            name=law.name,
            make=planned if law.planned else law.kind,
            uses_peers=law.uses_peers,
            planned=law.planned,
        )
        for law in file.laws
    ]
    energy, inbox = EnergyAccount(control.period_s, file.response_s), _inbox(file, shadow)
    limits = _inverter_limits(file, stops, energy, shadow) if file.inverter else []
    limits += [Shadow()] * shadow
    if file.switches:
        moves = {table.name: MoveLimit(table, control.hold_s) for table in file.switches}
        for name, limit in moves.items():
            limit.moves_s += devices.grid[name].earlier_moves_s()
        limits.append(Moves(moves))
    chain = FallbackChain(laws, parameters)
    site = Site(
        devices=devices, sensors=sensors, inbox=inbox, laws=chain, limits=limits, publish=publish
    )
    return site, inbox, energy


def hand_over(old: Site, was: SiteFile, new: Site, file: SiteFile) -> None:
    """After a reload or a change of mode. What was proved stays until its table changes."""
    places = {table.place: (k, table) for k, table in enumerate(was.inverter)}
    earlier = [
        (k, places[table.place][0], places[table.place][1] == table)
        for k, table in enumerate(file.inverter)
        if table.place in places
    ]
    new.sensors.take_over(old.sensors, earlier)
    new.laws.take_over(new.sensors.image.last)
    if not new.sensors.image.last.law:  # no set-point passes to or from shadow, but the law runs on
        new.sensors.image.last = Decision(old.sensors.image.last.law)
    before: dict[type, Any] = {type(limit): limit for limit in old.limits}
    for limit in new.limits:
        if type(limit) not in before:
            continue
        if was.inverter == file.inverter or not isinstance(limit, SignTest | Oscillation):
            limit.take_over(before[type(limit)])
        elif isinstance(limit, SignTest) and _wiring(was) == _wiring(file):
            limit.trust_like(before[SignTest])


def _wiring(file: SiteFile) -> list[dict[str, Any]]:
    """The inverters' tables, less the keys that cannot turn a sign."""
    harmless = (
        "name",
        "response_s",
        "refresh_s",
        "timeout_s",
        "max_writes_per_day",
        "cap_discharge",
    )
    return [dict(table) | dict.fromkeys(harmless) for table in file.inverter]


def parameters_for(file: SiteFile) -> Parameters:
    control, plan = file.control, file.field_plan
    floor_pu = 1 - file.peers.max_curtail_pu if file.peers else 1.0
    room_pu = math.sqrt(1 - floor_pu**2) if file.group else 1.0  # on the kVA circle
    return Parameters(
        period_s=control.period_s,
        response_s=file.response_s,
        target_low_pu=control.v_min_pu + control.margin_pu,
        target_high_pu=control.v_max_pu - control.margin_pu,
        ramp_share_per_s=control.ramp_pu_per_s / (control.max_var_pu or 1),
        lowest_cap_pu=1 - control.max_curtail_pu,
        lowest_peer_cap_pu=floor_pu,
        peer_var_share=room_pu / max(control.max_var_pu, room_pu, 1e-9),
        var_authority_pu=plan.var_authority_pu,
        watt_authority_pu=plan.watt_authority_pu,
        slack_pu=plan.slack_pu,
        vars_per_watt=plan.vars_per_watt,
        weights=plan.weights,
        options=dict(control.options or {}),
    )


def _inverter_limits(
    file: SiteFile, stops: Stops, energy: EnergyAccount, shadow: bool
) -> list[Limit]:
    """In the order in which they act. Those that judge what our set-points do rest in shadow."""
    control, parameters, response_s = file.control, parameters_for(file), file.response_s
    period_s, limits_pu = control.period_s, (control.v_min_pu, control.v_max_pu)
    import_sign = file.load_meter.import_sign if file.load_meter else 1
    first: list[Limit] = [Transient(limits_pu, period_s), energy]
    last: list[Limit] = [
        Oscillation(period_s, response_s),
        Capability(control.max_var_pu, control.max_curtail_pu),
        BatteryGuard(
            parameters,
            [table.cap_discharge for table in file.inverter],
            import_sign,
            control.margin_pu,
        ),
        Ramp(control.ramp_pu_per_s, period_s),
        DeadBand(control.dead_band_pu),
        Tracking(period_s, [table.response_s + table.refresh_s for table in file.inverter]),
    ]
    sign_test = SignTest(period_s, response_s, parameters.ramp_share_per_s)
    if shadow:
        return [*first, sign_test, *last]
    wiring = [(table.place, table.command_sign, table.measured_sign) for table in file.inverter]
    on_a_budget = any(table.max_writes_per_day for table in file.inverter)
    return [
        *first,
        Stop(stops),
        Frequency(),
        sign_test,
        *_cut_limits(file, parameters, energy),
        *last,
        *[FewWrites(parameters, wiring)] * on_a_budget,
        NoRise(),
        OutOfLimits(limits_pu, period_s, response_s),
    ]


def _cut_limits(file: SiteFile, parameters: Parameters, energy: EnergyAccount) -> list[Limit]:
    control, planned_pu = file.control, (file.plan or {}).get("watt_authority_pu")
    limits: list[Limit] = []
    if control.max_energy_loss_pct is not None:
        limits.append(Budget(control.max_energy_loss_pct, parameters.target_high_pu, energy))
    limits.append(FutileCut(parameters, control.v_max_pu, planned_pu, in_group=bool(file.group)))
    if (planned_pu or 0.0) < WORTHWHILE_PU:
        limit_pu, period_s = control.v_max_pu + parameters.slack_pu, control.period_s
        limits.append(Margin(limit_pu, control.margin_pu, period_s, file.response_s + period_s))
    return [*limits, VoltWatt(control.volt_watt_curve_pu, parameters)]


def _planned_law(loaded: Loaded, parameters: Parameters, start: SetPoint) -> PlannedLaw:
    file, control = loaded.file, loaded.file.control
    make: Callable[[], Any] = partial(file.laws[0].kind, file.checked_plan, parameters)
    if not file.inverter:
        return PlannedCoordinator(make(), loaded.forecast, role_class(control.law, "site").fallback)
    bounds = SiteBounds(
        max_var_pu=control.max_var_pu,
        margin_pu=control.margin_pu,
        hold_s=control.hold_s,
        in_group=bool(file.group),
        import_sign=file.load_meter.import_sign if file.load_meter else 1,
    )
    return PlannedSite(make, parameters, bounds)


def _inbox(file: SiteFile, shadow: bool) -> SiteInbox:
    requests = roles = None
    if file.group and any(law.uses_peers for law in file.laws):
        requests = RequestInbox(file.name, shadow, parameters_for(file))
    if (law := file.laws[0]).planned and file.checked_plan:
        contacts, period_s = file.checked_plan.contacts(), file.control.period_s
        roles = RoleInbox(file.name, law.name, contacts, period_s, law.kind.speaks_every, shadow)
    return SiteInbox(requests, roles)


def _read_forecast(file: SiteFile) -> Forecaster | None:
    """One day, which repeats."""
    if file.forecast is None:
        return None
    from edge_controller.base.tables.profile import Profile, read_profile  # to spare memory

    path, offset_s = file.forecast.path, file.forecast.offset_s
    plain = Profile.model_construct(file=path, peak=1.0, shift_h=0.0)
    try:
        load, pv = (read_profile(plain.model_copy(update={"column": k}), k) for k in ("load", "pv"))
    except InputError as error:
        fix = "A forecast takes no keys. It has the columns time_s, load and pv, in per unit."
        raise InputError(f"{error}\n{fix}") from None

    def forecast(time_of_day_s: float) -> Forecast:
        time_s = (time_of_day_s + offset_s) % DAY_S
        return Forecast(load.at(time_s), pv.sun_at(time_s))

    return forecast
