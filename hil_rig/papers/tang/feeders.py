"""The two feeders, balanced, with ideal tap changers and an inverter at every other bus."""

from collections.abc import Sequence

import numpy as np

from hil_rig.papers import feeders
from hil_rig.papers.feeders import Data
from hil_rig.planning.feeder_model import FeederModel, GridDevice
from hil_rig.planning.network import Network

TAP_PU, TAPS = 0.01, 10


def _equipped(network: Network, tapped: Sequence[str], kva: float) -> FeederModel:
    for name in tapped:
        network.buses[network.index(name)].z[:] = 0
    names = [bus.name for bus in network.buses[1:] if bus.name not in tapped]
    switchgear = [
        GridDevice(name=n, bus=network.index(n), phases=[0], tap_pu=TAP_PU) for n in tapped
    ]
    return FeederModel(
        network=network, stations=feeders.stations_at(network, names, kva), switchgear=switchgear
    )


def ieee34(data: Data) -> FeederModel:
    whole = feeders.pruned(data.network("ieee34/ieee34Mod1.dss"), "sourcebus")
    network, random = (
        feeders.balanced(whole, feeders.positive_sequence, 1),
        np.random.default_rng(0),
    )
    for bus in network.buses:
        bus.z[0, 0] = bus.z[0, 0].imag * complex(random.uniform(1, 2), 1)
    return _equipped(network, ("800", "814r", "852r"), kva=40)


def ieee123(data: Data) -> FeederModel:
    network = feeders.balanced(feeders.ieee123(data, regulators=True), feeders.positive_sequence, 1)
    return _equipped(network, feeders.IEEE123_REGULATED, kva=7)
