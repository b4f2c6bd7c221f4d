"""Section V-D: a day on the IEEE 8500-node feeder, in OpenDSS. Figs. 14 and 15."""

from collections.abc import Iterator

import numpy as np

from hil_rig.papers.cheng.feeder import BAND, BASE_KVA, NEWTON, centre_for
from hil_rig.papers.feeders import Data
from hil_rig.papers.loop import excursion_pu, load_shape, sun_shape
from hil_rig.papers.results import Measurement, Panel, PaperFigure, Result, at_most, within
from hil_rig.planning.network import Array
from sim_plant.grid.feeder import PowerFlowError

_COUNT, _KVA, _PEAK_KW, _PEAK_LOAD = 100, 100.0, 40.0, 0.75
_CYCLES = 15  # at each sample, for the 30 a minute of the paper
_FIRST_CYCLES = 60  # since the day does not begin with the controller
_NUDGE_KVAR = 20.0
_ASSUMED = (
    "Assumed: the profiles, a peak of 75 % load, taps and capacitors held as at 50 %, and 100 "
    "inverters of 100 kVA with up to 40 kW."
)
_COARSE = "The paper gives no loads or taps. Sampled every 5 minutes, with --long, ours matches."


class _Feeder:
    """The live 7.2 kV nodes are metered, and every 38th by name has an inverter."""

    def __init__(self, data: Data) -> None:
        settle = (
            "set maxcontroliter=100 tolerance=1e-7 loadmult=0.5",
            "solve",
            "set controlmode=off",
        )
        dss = self._dss = data.circuit("ieee8500/Master.dss", *settle)
        names, volts = np.array(dss.Circuit.AllNodeNames()), np.array(dss.Circuit.AllBusVMag())
        self._rows = (volts > 5000) & (volts < 9000)
        for k, name in enumerate(sorted(names[self._rows])[::38][:_COUNT]):
            dss.Text.Command(
                f"new generator.g{k} bus1={name} phases=1 kv=7.2 kw=0 kvar=0 vminpu=0.5 vmaxpu=1.5"
            )
        self.phases = np.array([int(name.rpartition(".")[2]) for name in names[self._rows]])

    def voltages_pu(self, load: float, p_kw: float, q_kvar: Array) -> Array:
        dss = self._dss
        dss.Solution.LoadMult(load)
        for k, kvar in enumerate(q_kvar.tolist(), 1):
            dss.Generators.Idx(k)
            dss.Generators.kW(p_kw)
            dss.Generators.kvar(kvar)
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            raise PowerFlowError("The power flow of IEEE 8500 did not converge.")
        v_pu: Array = np.array(dss.Circuit.AllBusMagPu())[self._rows]
        return v_pu

    def sensitivity(self) -> Array:
        """M, from a nudge to each inverter. Eq. (7) knows no transformers."""
        start_pu = self.voltages_pu(0.5, 0.0, np.zeros(_COUNT))
        nudged_pu = np.array([self.voltages_pu(0.5, 0.0, q) for q in _NUDGE_KVAR * np.eye(_COUNT)])
        m: Array = (nudged_pu**2 - start_pu**2).T * BASE_KVA / _NUDGE_KVAR
        return m


def _day(data: Data, minutes: int, recorded_pu: float | None = None) -> Iterator[Result]:
    feeder, hours = _Feeder(data), np.arange(0, 24, minutes / 60)
    centre, q_kvar = centre_for(NEWTON, feeder.sensitivity()), np.zeros(_COUNT)
    conditions = [
        (float(_PEAK_LOAD * load_shape(h)), float(_PEAK_KW * sun_shape(h))) for h in hours
    ]
    history: list[Array] = []
    for load, p_kw in data.track(conditions):
        room_kvar = np.full(_COUNT, np.sqrt(_KVA**2 - p_kw**2))
        q_kvar = np.clip(q_kvar, -room_kvar, room_kvar)
        for _ in range(_CYCLES if history else _FIRST_CYCLES):
            q_kvar = centre.iterate(feeder.voltages_pu(load, p_kw, q_kvar), q_kvar, room_kvar)
        history.append(feeder.voltages_pu(load, p_kw, q_kvar))
    held_pu = np.array(history)
    free_pu = np.array([feeder.voltages_pu(*now, 0 * q_kvar) for now in conditions])

    case = f"IEEE 8500, a day by {minutes} minutes"
    note = f"{_ASSUMED} Each sample is read after {_CYCLES} cycles."
    lowest = Measurement(
        case, "no control: lowest voltage on phase a", free_pu[:, feeder.phases == 1].min(), note
    )
    yield lowest.agrees("under 0.95", at_most(0.95))
    outside = Measurement(case, f"{NEWTON}: pu outside the band", excursion_pu(held_pu), note)
    yield outside.agrees("no violation", at_most(0))
    highest = Measurement(case, f"{NEWTON}: highest voltage", held_pu.max(), note)
    if recorded_pu is None:
        yield highest.matches(1.036)
    else:
        yield highest.differs(1.036, _COARSE, within(recorded_pu, 0.002))
    for number, title, v_pu in (
        (14, "with no control", free_pu),
        (15, "under projected Newton", held_pu),
    ):
        phases = {
            f"phase {name}": v_pu[:, feeder.phases == k].min(axis=1)
            for k, name in enumerate("abc", 1)
        }
        yield PaperFigure(
            number=number,
            title=f"IEEE 8500 {title}",
            caption=f"{note} The samples are {minutes} minutes apart. With no control, the paper "
            "finds violations only on phase a.",
            x_label="Hour",
            x=hours,
            panels=[Panel("Lowest voltage (pu)", phases, limits=BAND[:1])],
        )


def day_on_8500_nodes(data: Data) -> Iterator[Result]:
    return _day(data, 60, 1.041)


def finer_day_on_8500_nodes(data: Data) -> Iterator[Result]:
    return _day(data, 5)
