"""Who steers which site on the live bench, and over what."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from edge_controller.base.address import Endpoint
from hil_rig.planning.site_files import Edit
from sim_plant.farm import Port


@dataclass(frozen=True, slots=True, kw_only=True)
class Setup:
    """Sites go by name. One that is not named gets our daemon, over Modbus TCP on loopback."""

    law: str
    broker: Endpoint | None = None  # None starts one
    folder: Path | None = None  # keeps the site files and logs
    ports: Mapping[str, Port] = field(default_factory=dict)
    external: Sequence[str] = ()  # left to gateways outside the rig
    commands: Mapping[str, Sequence[str]] = field(default_factory=dict)  # in the daemon's place
    real: Mapping[str, tuple[str, int]] = field(default_factory=dict)  # a URL and a unit
    on_call: bool = False  # faults may be added while it runs
    wait_s: float = 600.0  # for the external gateways
    edit: Edit = lambda documents: None
    tell: Callable[[str], None] = lambda line: None
