"""The frequency of a model that names none. OpenDSS on Windows remembers it from run to run."""

from collections import Counter
from collections.abc import Iterable

from sim_plant.grid.script import Script
from sim_plant.grid.terminals import Terminal
from sim_plant.grid.windings import ROOT_3

_IEC_KV = (3.3, 6, 6.6, 10, 11, 15, 20, 22, 33, 35)  # between phases, in 50 Hz systems


def likely_frequency(script: Script, terminals: Iterable[Terminal]) -> tuple[int, str]:
    """With the reason."""
    if (given_hz := script.data_hz) in ({50}, {60}):
        return int(min(given_hz)), f"its impedances are given at {min(given_hz):g} Hz"
    counts = Counter((t.round_base_v, 0 < t.nodes[1] <= 3) for t in terminals)
    if not counts:
        return 60, "that is OpenDSS's own"
    (base_v, between_lines), _ = counts.most_common(1)[0]
    line_kv = base_v / 1000 * (1 if between_lines else ROOT_3)
    # Between two lines, 240 V is North America's split phase.
    is_50 = 215 <= base_v <= (235 if between_lines else 255) or any(
        abs(line_kv / kv - 1) < 0.02 for kv in (0.38, 0.4, 0.415, 0.69, *_IEC_KV)
    )
    hz = 50 if is_50 else 60
    return hz, f"customers at {base_v:g} V usually have {hz} Hz"
