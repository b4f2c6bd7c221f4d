"""An inverter of any make, reached in the one way that every caller uses."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from edge_controller.control.alarms import Alarm
from edge_controller.control.signals import InverterSetPoint, Rating, Reading
from edge_controller.drivers.identify import inverter_in, look_up
from edge_controller.drivers.modbus.unit import Unit
from edge_controller.drivers.sunspec.connection import SunSpecConnection
from edge_controller.drivers.sunspec.scanned import ScannedDevice
from edge_controller.drivers.sunspec.writer import SetPointWriter
from edge_controller.site.device_tables import InverterSettings
from edge_controller.site.file import SiteFile
from sunspec_maps.discovery import BASES

if TYPE_CHECKING:
    from edge_controller.drivers.mapped.writer import MappedWriter


class Connection(Protocol):
    """One inverter as a scan found it. It is thrown away when its map may have changed."""

    unit: Unit
    base: int | None  # of its SunSpec chain

    @property
    def rating(self) -> Rating | None: ...
    @property
    def described(self) -> str: ...
    @property
    def rescan_s(self) -> float:
        """After which a new scan might find more."""

    @property
    def outlives_us(self) -> bool:
        """It holds something of ours that no timer would end."""

    @property
    def ceiling_pu(self) -> float | None:
        """Another master's limit."""

    @property
    def foreign_vars(self) -> bool: ...
    @property
    def gives_way(self) -> bool: ...

    @property
    def on_a_budget(self) -> bool:
        """Whether max_writes_per_day is what lets it be written to."""

    def own_modes(self) -> list[str]: ...
    def problems(self) -> list[Exception]: ...
    def vars_barred(self) -> str | None: ...
    def alarms(self, device: str, writes: bool) -> list[Alarm]: ...

    async def read(self) -> Reading: ...

    async def watch(self, always: bool) -> None:
        """Read its controls, if that is due. `always` is for a caller that does not `apply`."""

    def see(self, reading: Reading) -> Reading:
        """With what its controls show, and a rating less what it cannot be told just now."""

    async def apply(self, set_point: InverterSetPoint, asleep: bool = False) -> None:
        """Called every cycle. Most calls write nothing."""

    async def release(self, everything: bool = False) -> None: ...


class Connector:
    """It outlasts each scan, and so does what it knows of our set-points."""

    def __init__(
        self, site: SiteFile, settings: InverterSettings, unit: Unit, proving: bool = False
    ) -> None:
        """`proving` is for a probe, which may try vars whose sign is not yet known."""
        self._site, self._settings, self._unit, self._proving = site, settings, unit, proving
        self._sunspec = SetPointWriter(site, settings)
        self._mapped: MappedWriter | None = None
        self._scanned = False

    @property
    def holding(self) -> bool:
        """This run has changed something that it has yet to put back."""
        return (self._mapped or self._sunspec).holding

    @property
    def owes(self) -> bool:
        """This run or an earlier one."""
        return (self._mapped or self._sunspec).owes or (not self._scanned and self._sunspec.noted)

    def retune(self, site: SiteFile, settings: InverterSettings) -> None:
        self._site, self._settings = site, settings
        self._sunspec.retune(site, settings)
        if self._mapped:
            self._mapped.retune(site, settings)

    async def connect(
        self, bases: Sequence[int] = BASES, patient: bool = True, despite_silence: bool = True
    ) -> Connection:
        settings, known = self._settings, self._mapped.table if self._mapped else None
        identity = await look_up(self._unit, settings, bases, patient, despite_silence, known)
        device = inverter_in(identity, self._unit, settings)
        self._scanned = True
        if isinstance(device, ScannedDevice):
            self._mapped = None
            return SunSpecConnection(device, self._sunspec)
        from edge_controller.drivers.mapped.connection import MappedConnection
        from edge_controller.drivers.mapped.writer import MappedWriter

        if not self._mapped or known != device.registers.table:
            self._mapped = MappedWriter(self._site, settings, device.registers.table)
        return MappedConnection(device, self._mapped, self._proving)
