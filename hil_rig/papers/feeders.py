"""The public feeders, as the papers model them."""

import csv
import io
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from opendssdirect import DSSException, dss

from edge_controller.base.errors import InputError
from edge_controller.base.textfile import read_text
from hil_rig.papers.own_law import OwnLaw
from hil_rig.planning.feeder_model import Station
from hil_rig.planning.network import Bus, Complex, Network, Node
from hil_rig.planning.opendss import UnplannableError, read_network

T = TypeVar("T")

_AGAIN = "Fetch it again with hil-rig data."
_IEEE123_SWITCHED = ("149", "152", "135", "160", "197")
IEEE123_REGULATED = ("150r", "9r", "25r", "160r")


class MissingDataError(Exception):
    """The text is the file's path."""


@dataclass(frozen=True, slots=True)
class Data:
    """What a case is handed. Two with the same folder are equal, so feeders can be cached by it."""

    folder: Path
    law: OwnLaw | None = field(default=None, compare=False)  # the user's own
    on_progress: Callable[[float], None] = field(default=lambda share: None, compare=False)

    def track(self, steps: Sequence[T]) -> Iterator[T]:
        """For a case's long loop."""
        for done, step in enumerate(steps):
            self.on_progress(done / len(steps))
            yield step

    def feeder(self, name: str) -> Path:
        path = self.folder / "feeders" / name
        if not path.is_file():
            raise MissingDataError(path)
        return path

    def table(self, name: str, *columns: str) -> list[list[float]]:
        path = self.feeder(name)
        try:
            rows = csv.DictReader(io.StringIO(read_text(path, 1)))
            return [[float(row[column]) for column in columns] for row in rows]
        except (KeyError, TypeError, ValueError, csv.Error):
            raise InputError(
                f"{path}: it needs numbers under {', '.join(columns)}. {_AGAIN}"
            ) from None

    def circuit(self, master: str, *commands: str) -> Any:
        """A solved OpenDSS context."""
        path, context = self.feeder(master), dss.NewContext()
        context.Basic.AllowChangeDir(False)
        try:
            for command in (
                f'redirect "{path.resolve()}"',
                "set maxiterations=100",
                *commands,
                "solve",
            ):
                context.Text.Command(command)
        except DSSException as error:
            raise InputError(f"{path}: OpenDSS refused it: {error}. {_AGAIN}") from None
        return context

    def network(self, master: str, *commands: str) -> Network:
        try:
            return read_network(self.circuit(master, *commands))
        except UnplannableError as error:
            raise InputError(f"{self.feeder(master)}: {error}. {_AGAIN}") from None


def single_line(name: str, parent: int, z: complex, load_kva: complex = 0j) -> Bus:
    return Bus(
        name=name,
        parent=parent,
        z=np.diag([z, 0, 0]).astype(complex),
        phases={1: 0},
        load_kva=np.array([load_kva, 0, 0], dtype=complex),
    )


def from_tables(data: Data, name: str, loads_kva: dict[int, complex]) -> Network:
    """A balanced feeder whose bus 1 is the source."""
    base_kv = data.table(f"{name}/buses.csv", "base_kv")[0][0]
    rows = data.table(f"{name}/branches.csv", "from_bus", "to_bus", "r_ohm", "x_ohm", "in_service")
    network = Network([single_line("1", -1, 0)])
    for k, bus in enumerate(network.buses):  # it grows on the way
        for start, end, r, x, in_service in rows:
            if in_service and start == int(bus.name) and len(network.buses) <= len(rows):
                z = complex(r, x) / (1000 * base_kv**2)
                network.buses.append(single_line(str(int(end)), k, z, loads_kva.get(int(end), 0)))
    if len(network.buses) != len(loads_kva):
        raise InputError(f"{data.folder / 'feeders' / name} is not a whole radial feeder. {_AGAIN}")
    return network


def baran_wu(data: Data, size: int) -> Network:
    rows = data.table(f"baranwu{size}/buses.csv", "bus", "p_kw", "q_kvar")
    return from_tables(data, f"baranwu{size}", {int(bus): complex(p, q) for bus, p, q in rows})


def pruned(
    network: Network, root: str, shorted: Collection[str] = (), dropped: Collection[str] = ()
) -> Network:
    """From an ideal source at `root` down. A shorted bus becomes one with its parent."""
    top = network.index(root)
    places = {top: 0}
    buses = [replace(network.buses[top], parent=-1, z=np.zeros((3, 3), dtype=complex))]
    for k, bus in enumerate(network.buses):
        if bus.parent not in places or bus.name in dropped:
            continue
        if bus.name in shorted:
            places[k] = places[bus.parent]
            buses[places[k]].load_kva = buses[places[k]].load_kva + bus.load_kva
        else:
            places[k] = len(buses)
            buses.append(replace(bus, parent=places[bus.parent]))
    return Network(buses)


def balanced(network: Network, impedance: Callable[[Complex], complex], load: float) -> Network:
    """`impedance` makes one of the matrix between a branch's own phases."""
    buses = []
    for bus in network.buses:
        phases = sorted(set(bus.phases.values()))
        z = impedance(bus.z[np.ix_(phases, phases)]) / 3
        buses.append(single_line(bus.name, bus.parent, z, load * bus.load_kva.sum()))
    return Network(buses)


def mean_self(z: Complex) -> complex:
    return complex(z.diagonal().mean())


def positive_sequence(z: Complex) -> complex:
    count = len(z)
    return mean_self(z) - complex(z.sum() - z.trace()) / max(count * (count - 1), 1)


def ieee123(data: Data, regulators: bool) -> Network:
    network = data.network("ieee123/IEEE123Master.dss")
    shorted = _IEEE123_SWITCHED + (() if regulators else IEEE123_REGULATED)
    return pruned(network, "150", shorted, dropped=("61s", "300_open", "94_open"))


def stations_at(network: Network, names: Collection[str], kva: float) -> list[Station]:
    return [Station(name, Node(network.index(name), 0), kva) for name in names]
