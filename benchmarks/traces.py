"""Seeded traces of every law, to show that a change alters no behaviour.

python -m benchmarks.traces > before.txt, and again after the change; then compare the two.
"""

import hashlib
import tempfile
from pathlib import Path

from edge_controller.laws import LAWS
from hil_rig.benches.memory import MemoryBench, documents_for
from sim_plant.faults.kinds import Fault
from tests.support.files import make_plant, regulated_lane

STEPS = 700
FAULTS = [
    {"kind": "modbus-silence", "site": "*2", "at_s": 40, "for_s": 25},
    {"kind": "modbus-drop", "site": "*1", "at_s": 60, "for_s": 200, "share": 0.3},
    {"kind": "sag", "v_pu": 0.8, "at_s": 100, "for_s": 2},
    {"kind": "mqtt-partition", "site": "*1", "at_s": 120, "for_s": 50},
    {"kind": "source-step", "by_pu": 0.03, "at_s": 180, "for_s": 150},
    {"kind": "frequency", "by_hz": 0.3, "at_s": 210, "for_s": 15},
    {"kind": "frequency", "by_hz": 0.7, "at_s": 250, "for_s": 15},
    {"kind": "gateway-kill", "site": "*2", "at_s": 340, "for_s": 10},
    {"kind": "frozen-reading", "site": "*1", "at_s": 360, "for_s": 70},
    {"kind": "other-master", "site": "*2", "cap_pu": 0.5, "at_s": 380, "for_s": 40},
    {"kind": "source-step", "by_pu": -0.09, "at_s": 440, "for_s": 40},
    {"kind": "inverter-sleep", "at_s": 490, "for_s": 20},
    {"kind": "ignored-writes", "site": "*1", "at_s": 520, "for_s": 30},
    {"kind": "wrong-sign", "site": "*2", "at_s": 560},
]


def cases(folder):
    clouds = {"pv": {"cloud_s": 30}, "peers": {"loss": 0.1}}
    yield "clouds", {"houses": 4, "source_pu": 1.04, **clouds}
    yield "slow", {"houses": 2, "inverter": {"dead_time_s": 3.0}, "source_pu": 1.06}
    yield "budget", {"houses": 2, "source_pu": 1.05, "control": {"max_energy_loss_pct": 5}}
    yield "taps", {"feeder": regulated_lane(folder, source_pu=1.03), **clouds}


def digest(plant, law, faulty):
    bench, found = MemoryBench(plant, documents_for(plant, law)), hashlib.sha256()
    for fault in FAULTS if faulty else ():
        plant.faults.add(Fault(**fault), "traces")
    for index in range(STEPS):
        state = bench.step(index)
        found.update(state.v_pu.tobytes() + state.p_kw.tobytes() + state.q_kvar.tobytes())
    return f"{found.hexdigest()[:16]} {bench.writes} writes, {bench.messages} messages"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, options in cases(Path(scratch)):
            for law in LAWS:
                for faulty in (False, True):
                    plant = make_plant(Path(scratch), **options)
                    print(f"{name} {law} faults={faulty}: {digest(plant, law, faulty)}")
