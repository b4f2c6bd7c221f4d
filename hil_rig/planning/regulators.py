"""What the feeder's own regulators make of the inverters' power, so that no plan fights them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hil_rig.planning.network import Array, Complex
from sim_plant.grid.admittance import node_rows
from sim_plant.grid.feeder import Feeder, node_volts
from sim_plant.grid.linear import Linear
from sim_plant.grid.switchgear import TapChanger


@dataclass(frozen=True, slots=True)
class Regulators:
    """A row for each live one. What it senses is in units of half its band."""

    names: list[str]
    sensed: Complex  # for each kW and kvar at each site
    undone_pu: Array  # each site's voltage (rows) that the taps take back, for each unit sensed

    def held(self, volts_pu: Complex) -> Complex:
        """The sites' voltage response, once the taps have answered."""
        return volts_pu - self.undone_pu @ self.sensed

    def readings(self, model: Feeder) -> Array:
        """In the model's last solution."""
        found: Array = np.abs(_meters(model.engine, self.names) @ node_volts(model.engine))
        return found


def read_regulators(model: Feeder, linear: Linear, p_kw: Array) -> Regulators:
    """The model has been solved for that power. Its controls are off afterwards."""
    dss = model.engine
    names = [c.Name() for c in dss.RegControls if model.controls_on and c.MaxTapChange()]
    if not names:
        return Regulators([], np.zeros((0, len(p_kw)), complex), np.zeros((len(p_kw), 0)))
    model.command("set controlmode=off")
    meters, v_pu = _meters(dss, names), model.solve(p_kw, 0 * p_kw)[0]
    readings = meters @ node_volts(dss)
    sensed = linear.response(((readings.conj() / np.abs(readings))[:, None] * meters)[:, :-1])
    per_tap_pu, per_tap = [], []
    for name in names:
        changer = TapChanger(model, name)
        changer.move_to(changer.position + 1)
        per_tap_pu.append(model.solve(p_kw, 0 * p_kw)[0] - v_pu)
        per_tap.append(np.abs(_meters(dss, names) @ node_volts(dss)) - np.abs(readings))
        changer.move_to(changer.position - 1)
    model.solve(p_kw, 0 * p_kw)
    undone_pu = np.transpose(per_tap_pu) @ np.linalg.pinv(np.transpose(per_tap))
    return Regulators(names, sensed, undone_pu)


def _meters(dss: Any, names: list[str]) -> Complex:
    """From the nodes' volts to each control's phasor, line drop compensation included."""
    meters = np.zeros((len(names), dss.Circuit.NumNodes() + 1), complex)
    control, element = dss.RegControls, dss.CktElement
    for meter, name in zip(meters, names, strict=True):
        control.Name(name)
        written = dss.Properties.Value("ptphase")
        phase = int(written) - 1 if written.isdecimal() else 0
        remote, ratio = control.MonitoredBus().lower(), control.PTRatio()
        drop_ohm = complex(control.ForwardR(), control.ForwardX()) / control.CTPrimary()
        winding, half_band_v = control.Winding(), control.ForwardBand() / 2
        dss.Transformers.Name(control.Transformer())
        dss.Transformers.Wdg(winding)
        rows, phases = np.array(element.NodeRef()) - 1, element.NumPhases()
        first = (winding - 1) * element.NumConductors()
        back = (phase - 1) % phases if dss.Transformers.IsDelta() and phases > 1 else phases
        if remote:
            node = ".".join([*remote.split("."), "1"][:2])
            meter[node_rows(dss).get(node, rows[first + phase])] = 1 / ratio
        else:
            y = np.array(element.YPrim()).view(complex).reshape(len(rows), -1)
            np.add.at(meter, rows, drop_ohm * y[:, first + phase])
            np.add.at(meter, rows[[first + phase, first + back]], (1 / ratio, -1 / ratio))
        meter /= max(half_band_v, 0.25)
    return meters
