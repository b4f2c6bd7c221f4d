"""The site file. `docs/reference/site-file.md` is its reference."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    PlainValidator,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from edge_controller.base import settings
from edge_controller.base.address import Endpoint, parse_listen
from edge_controller.base.control_table import ControlLimits
from edge_controller.base.errors import InputError
from edge_controller.base.fields import Name
from edge_controller.base.settings import RelativePath, Table
from edge_controller.base.text import in_a_file_name, printable
from edge_controller.base.textfile import read_text
from edge_controller.laws import LAWS, PLANNED_LAWS
from edge_controller.laws.field_plan import FieldPlan
from edge_controller.laws.roles import Plan
from edge_controller.site.broker_table import BrokerSettings
from edge_controller.site.changes import Changes
from edge_controller.site.device_tables import (
    CapacitorSettings,
    DeviceSettings,
    InverterSettings,
    LoadMeterSettings,
    SwitchSettings,
    TapChangerSettings,
    UnitSettings,
)
from edge_controller.site.law_loader import FORMS, FoundLaw, find_chain
from edge_controller.site.remote_table import RemoteSettings, Values, differences, values_of

_PERIODS_IN_A_REVERT = 3  # so that one lost write does not drop a set-point


class ControlSettings(ControlLimits):
    law: str = Field("local", description=FORMS)
    role: str = Field("site", description='"site", or the role that hil-rig plan gave it')
    mode: Literal["shadow", "control"] = Field(
        "shadow", description='"control" to steer the inverters, or "shadow" to write nothing'
    )
    alternate_days: int | None = Field(
        None, ge=1, le=60, description="the days in each turn of control and of shadow, 1 to 60"
    )
    revert_s: float | None = Field(
        None, ge=1, le=3600, description="how long a set-point outlives the gateway, 1 to 3600 s"
    )
    max_var_pu: float = Field(
        0.44, ge=0, le=0.6, description="the most vars to use, in per unit of kVA, from 0 to 0.6"
    )
    max_curtail_pu: float = Field(
        1.0, ge=0, le=1, description="the deepest cut, in per unit of rated watts, from 0 to 1"
    )
    ramp_pu_per_s: float = Field(
        0.25, ge=0.01, le=10, description="per unit of the rating each second, from 0.01 to 10"
    )
    dead_band_pu: float = Field(
        0.004, ge=0, le=0.05, description="the least change worth a write, from 0 to 0.05 per unit"
    )
    state_dir: RelativePath | None = Field(
        None, description="a folder that the daemon can write to"
    )

    @property
    def hold_s(self) -> float:
        """How long set-points stand without a good reading: ten cycles, within reason."""
        return min(max(10 * self.period_s, 3), max(30, 3 * self.period_s))

    @property
    def timer_s(self) -> int:
        """The revert time, in the whole seconds that an inverter takes."""
        return math.ceil(self.revert_s or max(60, _PERIODS_IN_A_REVERT * self.period_s))

    @model_validator(mode="after")
    def _outlasts_the_period(self) -> Self:
        least_s = _PERIODS_IN_A_REVERT * self.period_s
        if self.timer_s < least_s:
            raise ValueError(
                f"revert_s is {self.revert_s:g}, but period_s is {self.period_s:g}, so the "
                f"inverter could drop a set-point before the next one arrives. "
                f"Set revert_s to {math.ceil(least_s)} or more."
            )
        return self


class SiteSettings(Table):
    name: Name = Field(description='a name that no peer has, such as "house-7"')


class PeerSettings(BrokerSettings):
    group: Name = Field(
        description='one name for all sites on this phase of the feeder, such as "elm-street-a"'
    )
    coordinator_group: Name | None = Field(
        None, description='the group of the coordinator, which spans the phases: "elm-street"'
    )
    max_curtail_pu: float = Field(
        0.5, ge=0, le=1, description="the deepest cut that peers may ask for, from 0 to 1"
    )

    def group_of(self, topic: str) -> str:
        """Requests stay on one phase, and planned laws' messages go to the coordinator's group."""
        return (topic.startswith("to/") and self.coordinator_group) or self.group


class ForecastSettings(Table):
    path: RelativePath = Field(description="a CSV file with the columns time_s, load and pv")
    offset_s: float = Field(
        0, ge=-86400, le=86400, description="the seconds to add to the local time of day"
    )


class StatusSettings(Table):
    listen: Annotated[Endpoint, PlainValidator(parse_listen)] = Field(
        Endpoint("127.0.0.1", 8080), description='host:port, such as "127.0.0.1:8080"'
    )


class HistorySettings(Table):
    path: RelativePath = Field(description='a file name, such as "history.db"')
    max_mb: float = Field(1000, ge=1, le=1e6, description="its largest size, 1 MB or more")
    share: bool = Field(True, description="false to keep its minute summaries from the operator")


class SiteFile(Table):
    control: ControlSettings = ControlSettings()
    inverter: list[InverterSettings] = Field(
        [],
        max_length=1000,
        description="each inverter an [[inverter]] table, in double brackets",
    )
    meter: DeviceSettings | None = None
    load_meter: LoadMeterSettings | None = None
    tap_changer: list[TapChangerSettings] = Field(
        [], max_length=100, description="each a [[tap_changer]] table, in double brackets"
    )
    capacitor: list[CapacitorSettings] = Field(
        [], max_length=100, description="each a [[capacitor]] table, in double brackets"
    )
    forecast: ForecastSettings | None = None
    plan: dict[str, Any] | None = Field(None, description="the [plan] table from hil-rig plan")
    site: SiteSettings | None = None
    peers: PeerSettings | None = None
    status: StatusSettings | None = None
    history: HistorySettings | None = None
    remote: RemoteSettings | None = None

    _path: Path = PrivateAttr(Path("site"))
    _plan: Plan | None = PrivateAttr(None)
    _laws: list[FoundLaw] = PrivateAttr(default_factory=list)
    _source: tuple[dict[str, Any], bool] = PrivateAttr(({}, False))  # with skip_own_law
    _changes: Changes = PrivateAttr(default_factory=Changes.model_construct)
    _lapsed: bool = PrivateAttr(False)
    _dropped: str | None = PrivateAttr(None)

    @property
    def name(self) -> str:
        return self.site.name if self.site else self._path.stem

    @property
    def path(self) -> Path:
        return self._path

    @property
    def state_dir(self) -> Path:
        return self.control.state_dir or self._path.parent

    @property
    def response_s(self) -> float:
        """Until a step shows in the readings of the slowest inverter."""
        return max((table.response_s + table.refresh_s for table in self.inverter), default=0.0)

    @property
    def refresh_s(self) -> float:
        return max((table.refresh_s for table in self.inverter), default=0.0)

    def with_refresh(self, refresh_s: float) -> Self:
        """As if each inverter's table gave at least that."""
        tables = [
            table.model_copy(update={"refresh_s": max(table.refresh_s, refresh_s)})
            for table in self.inverter
        ]
        return self.model_copy(update={"inverter": tables}) if refresh_s else self

    @property
    def nominal_v(self) -> float | None:
        """The base of the voltage that it controls. A coordinator has none."""
        device = self.meter or next(iter(self.inverter), None)
        return device.nominal_v if device else None

    @cached_property
    def values(self) -> Values:
        return values_of(self.control, self.plan)

    @property
    def changes(self) -> Changes:
        """The operator's. The other fields already have them."""
        return self._changes

    @property
    def changed(self) -> str:
        """Those in words."""
        return differences(self._changes.written, self.values)

    @property
    def changes_path(self) -> Path:
        return self.state_dir / f"changes-{in_a_file_name(self._path.stem)}.json"

    @property
    def changes_lapsed(self) -> bool:
        """Whether that file holds more than is in force."""
        return self._lapsed

    @property
    def dropped(self) -> str | None:
        """Why a change is not in force, if the operator should know."""
        return self._dropped

    @classmethod
    def read(cls, path: Path, skip_own_law: bool) -> Self:
        """As it is written."""
        document = settings.document_of(read_text(path, settings.LIMIT_MB), path)
        site = settings.check(document, path, cls, skip_own_law=skip_own_law)
        site._path, site._source = path, (document, skip_own_law)
        site._changes = Changes.model_construct(written=site.values)
        return site

    def noting(self, lapsed: bool, dropped: str | None) -> Self:
        self._lapsed, self._dropped = lapsed, dropped
        return self

    def with_changes(self, changes: Changes) -> "SiteFile":
        """Checked as a file would be. They replace any earlier ones."""
        document, skip = self._source
        site = settings.check(changes.over(document), self._path, SiteFile, skip_own_law=skip)
        site._path, site._source, site._changes = self._path, self._source, changes
        return site

    @property
    def checked_plan(self) -> Plan | None:
        """None if a field law goes without one."""
        return self._plan

    @property
    def field_plan(self) -> FieldPlan:
        return self._plan if isinstance(self._plan, FieldPlan) else FieldPlan()

    @property
    def laws(self) -> list[FoundLaw]:
        """The fall-back chain, from the top."""
        return self._laws

    @property
    def switches(self) -> list[SwitchSettings]:
        return [*self.tap_changer, *self.capacitor]

    def steered(self) -> dict[str, InverterSettings | SwitchSettings]:
        """Each device that is written to, by its place in the file."""
        return {
            f"{table}[{number}]": device
            for table in ("inverter", "tap_changer", "capacitor")
            for number, device in enumerate(getattr(self, table), 1)
        }

    def devices(self) -> dict[str, UnitSettings]:
        """Those, and the meters."""
        meters = {"meter": self.meter, "load_meter": self.load_meter}
        return {**self.steered(), **{key: meter for key, meter in meters.items() if meter}}

    @property
    def group(self) -> PeerSettings | None:
        """The peers, if the law talks to them."""
        return self.peers if self._talks(self._laws) else None

    def _talks(self, laws: Sequence[FoundLaw]) -> bool:
        return any(law.uses_peers for law in laws) or bool(self._plan and self._plan.contacts())

    @model_validator(mode="after")
    def _complete(self, info: ValidationInfo) -> Self:
        self._check_role()
        context, law = info.context or {}, self.control.law
        if law not in LAWS and context.get("skip_own_law"):
            law = "local"
        try:
            self._laws = find_chain(law, context.get("folder", Path()), self.control.role)
        except InputError as error:
            raise ValueError(f"control.law: {error}") from None
        if self.control.law in PLANNED_LAWS or self.plan is not None:
            self._check_plan()
        needed = (("site", "name"), ("peers", "url and group")) * self._talks(self._laws[:1])
        for table, keys in needed:
            if getattr(self, table) is None:
                raise ValueError(
                    f'control.law is "{self.control.law}", which needs a [{table}] table '
                    f'with {keys}. Add it, or set law = "local".'
                )
        if self.peers and not self.site:
            raise ValueError("[peers] needs a [site] table with a name, for the operator. Add it.")
        if self.remote and not (self.peers and self.peers.secret_files):
            raise ValueError(
                "[remote] needs a broker with logins, or anyone could change this site. Give "
                "[peers] a password_file or a certificate, or remove [remote]."
            )
        names: set[str] = set()
        for key, device in self.steered().items():
            if device.name in names:
                raise ValueError(
                    f'{key}.name is "{device.name}", like an earlier one. Give each its own name.'
                )
            names.add(device.name)
        return self

    def _check_role(self) -> None:
        law, role = self.control.law, self.control.role
        roles = list(PLANNED_LAWS.get(law, ["site"]))
        if role not in roles:
            raise ValueError(
                f'control.role is not one that "{law}" has. Give one of: {", ".join(roles)}.'
            )
        if role == "site" and not self.inverter:
            raise ValueError(
                "inverter is missing. Give each inverter an [[inverter]] table, in double brackets."
            )
        if role != "site" and self.inverter:
            raise ValueError(
                f'control.role is "{role}", which steers no inverter itself. '
                "Move the [[inverter]] tables to a site file of their own."
            )
        if self.switches and role not in ("coordinator", "area", "centre"):
            raise ValueError(
                'a tap_changer or capacitor is driven only by the role "coordinator", "area" or '
                '"centre". Move its table to that file.'
            )

    def _check_plan(self) -> None:
        law = self.control.law
        if self.plan is None:
            raise ValueError(
                f'control.law is "{law}", which needs a [plan] table. Make the file with '
                f'hil-rig plan SCENARIO.toml --law {law} --out DIR, or set law = "local".'
            )
        planned = self._laws[0].planned
        kind = self._laws[0].kind.plan_type if planned else FieldPlan
        # A site can be put on a simpler law without its plan being touched.
        unused = set() if planned else {"coordinator"}
        try:
            self._plan = kind.model_validate(
                {k: v for k, v in self.plan.items() if k not in unused}
            )
        except ValidationError as error:
            mistake = error.errors()[0]
            key = printable(".".join(map(str, ("plan", *mistake["loc"]))))[:100]
            reason = mistake["msg"].removeprefix("Value error, ")
            raise ValueError(
                f'{key} does not fit "{law}": {reason[0].lower()}{reason[1:]}. '
                "Correct it, or run hil-rig plan again."
            ) from None
