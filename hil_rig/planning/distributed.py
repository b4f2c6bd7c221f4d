"""Plans for the laws in which each site works for itself: their neighbours and step sizes.

Each voltage step is a share of the inverse of a row sum, which bounds the gain of the whole loop
when all sites move at once. A half leaves room for late messages and the other phases. Where
those are coupled more strongly, as on a delta system of cables, all the steps shrink.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from edge_controller.laws.papers.accelerated_dual import AcceleratedDualPlan
from edge_controller.laws.papers.dual_ascent import Branch, DualAscentPlan
from edge_controller.laws.papers.li_qu import LiQuPlan
from hil_rig.planning.areas import plan_areas
from hil_rig.planning.feeder_model import FeederModel, Part, Parts, Station
from hil_rig.planning.network import Array, Network

_LOOP_GAIN = 0.5
_MOST_GAIN = 1.0  # of any mode of all the phases together, if it has its whole phase margin
_LEAST_MARGIN = 0.03
_MOST_NEIGHBOURS = 16
_FAINT = 1e-5  # line charging makes weaker links than this between any two sites
# The paper's 200 cannot hold a feeder whose vars run out, and 10 curtails where vars would do.
_CURTAIL_COST = 40.0
_WIND_UP = 10  # times a site's kVA


def impedances(network: Network, stations: Sequence[Station]) -> tuple[Array, Array]:
    return network.impedances([station.node for station in stations])


def sparse_inverse(matrix: Array) -> Array:
    """Two sites are linked if no third lies between them.

    Behind service transformers that is everyone, so only the strongest links are kept.
    """
    inverse = np.linalg.inv(matrix)
    inverse = (inverse + inverse.T) / 2
    diagonal = inverse.diagonal()
    strength = -inverse / np.sqrt(np.outer(diagonal, diagonal))
    rank = np.argsort(np.argsort(-strength, axis=1), axis=1)
    kept = (strength > _FAINT) & (rank < _MOST_NEIGHBOURS) & (rank.T < _MOST_NEIGHBOURS)
    return np.where(kept, inverse, 0.0) + np.diag(diagonal)


def _loop_gain(feeder_model: FeederModel, per_volt: Callable[[Array, Array], Array]) -> float:
    """`per_volt` gives, from a phase's R and X, the step in its vars at a loop gain of 1.

    Through the resistance that they share, one phase's vars raise the next and lower the third. So
    the loop has modes that spiral. An integrator has a phase margin of 90 degrees, and what a mode
    leaves of that is all that delay may take.
    """
    network, phases = feeder_model.network, feeder_model.phases()
    if len(phases) < 2:
        return feeder_model.haste * _LOOP_GAIN
    nodes = [station.node for stations in phases for station in stations]
    steps = block_diag(*(per_volt(*impedances(network, stations)) for stations in phases))
    modes = np.linalg.eigvals(network.sensitivity(nodes, nodes).imag @ steps)
    margins = np.maximum(1 - np.abs(np.angle(modes)) / (np.pi / 2), _LEAST_MARGIN)
    return feeder_model.haste * min(_LOOP_GAIN, _MOST_GAIN / float((np.abs(modes) / margins).max()))


def _own_step(r: Array, x: Array) -> Array:
    return np.diag(1 / x.sum(axis=1))


def _dual_ascent_totals(r: Array, x: Array) -> Array:
    totals: Array = np.abs(x @ np.linalg.solve(r, x) + r / (_CURTAIL_COST + 1)).sum(axis=1)
    return totals


def _dual_ascent_step(r: Array, x: Array) -> Array:
    return np.linalg.solve(r, x) / _dual_ascent_totals(r, x)


def plan_li_qu(feeder_model: FeederModel) -> Parts:
    parts, gain = {}, _loop_gain(feeder_model, _own_step)
    for stations in feeder_model.phases():
        _, x = impedances(feeder_model.network, stations)
        for station, total in zip(stations, x.sum(axis=1).tolist(), strict=True):
            # Squared volts move twice as much.
            parts[station.name] = Part(LiQuPlan(step_kvar=gain / (2 * total)))
    return parts


def plan_dual_ascent(feeder_model: FeederModel) -> Parts:
    parts, gain = {}, _loop_gain(feeder_model, _dual_ascent_step)
    for stations in feeder_model.phases():
        r, x = impedances(feeder_model.network, stations)
        h, g = sparse_inverse(r), np.linalg.solve(r, x)
        totals = _dual_ascent_totals(r, x)
        above = _upstream(feeder_model.network, stations)
        for i, station in enumerate(stations):
            step_kw = float(gain / totals[i])
            neighbours = {
                stations[j].name: Branch(
                    h_kw=float(h[i, j]),
                    g=0.0 if above[i] == j else float(g[i, j]),
                    downstream=above[j] == i,
                )
                for j in np.flatnonzero(h[i]).tolist()
                if j != i
            }
            plan = DualAscentPlan(
                h_kw=float(h[i, i]),
                g=float(g[i, i]),
                neighbours=neighbours,
                curtail_cost=_CURTAIL_COST,
                low_step_kw=step_kw,
                high_step_kw=step_kw,
                over_step_kw=step_kw,
                limit_step=0.4,
            )
            parts[station.name] = Part(plan)
    return parts


def plan_accelerated_dual(feeder_model: FeederModel) -> Parts:
    parts, area_of = plan_areas(feeder_model)
    gain = _loop_gain(feeder_model, _own_step)
    for stations in feeder_model.phases():
        _, x = impedances(feeder_model.network, stations)
        b = sparse_inverse(x)
        for i, station in enumerate(stations):
            links = [j for j in np.flatnonzero(b[i]).tolist() if j != i]
            plan = AcceleratedDualPlan(
                b_kvar=float(b[i, i]),
                neighbours={stations[j].name: float(b[i, j]) for j in links},
                voltage_step_kvar=float(gain / x[i].sum()),
                limit_step_pu=float(_LOOP_GAIN / b[i, i]),
                most_kvar=min(_WIND_UP * station.kva, sum(s.kva for s in stations) / 2),
                area=area_of.get(station.name),
            )
            parts[station.name] = Part(plan)
    return parts


def _upstream(network: Network, stations: Sequence[Station]) -> list[int | None]:
    """For each site, the next one on its way to the source."""
    at_bus = {station.node.bus: k for k, station in enumerate(stations)}
    return [
        next((at_bus[bus] for bus in network.path(station.node.bus)[1:] if bus in at_bus), None)
        for station in stations
    ]
