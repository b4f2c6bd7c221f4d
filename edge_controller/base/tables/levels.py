"""From a file's values to per unit, with a word on each thing that was done to them."""

import logging
from collections.abc import Container
from dataclasses import dataclass

from edge_controller.base.tables import energy
from edge_controller.base.tables.keys import Profile
from edge_controller.base.tables.names import measure_of, says_counter
from edge_controller.base.tables.scan import Sample
from edge_controller.base.tables.spikes import wild_ones
from edge_controller.base.tables.units import Measure, Unit, unit_in

MOST_PU = 2.0  # sensors read above 1 at cloud edges
_BRIGHTEST_PU = 1.3  # more than this under the name of a power is kW
_FULL_SUN_W_M2 = 1000.0

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True, kw_only=True)
class Levels:
    samples: list[Sample]  # power, or what stands for it
    base: float  # the value that counts as 1
    what: str
    said: list[str]


def to_levels(
    samples: list[Sample],
    *,
    profile: Profile,
    kind: str,
    name: str,
    unit: Unit | None,
    of_a_sensor: bool,
    step_s: float,
    thinned: bool,
    repeated: Container[float],
) -> Levels:
    """`unit` is the one that the file states. A home's sensor states none, but has one."""
    unit = unit_in(profile.unit) if profile.unit else unit or unit_in(name)
    measure = unit.measure if unit else measure_of(name)
    said: list[str] = []
    if kind == "pv" and max(s[1] for s in samples) < -min(s[1] for s in samples) / 20:
        negative = sum(value < 0 for _, value, _ in samples)
        if negative >= 12 and not wild_ones(samples, kind, None):
            samples = [(time_s, -value, row) for time_s, value, row in samples]
            said.append("generation is negative in it")
    bare = not (unit or of_a_sensor or profile.cumulative)
    if measure is Measure.PER_UNIT or (bare and _look_per_unit(samples, measure)):
        base = profile.peak or (1 / unit.size if unit else 1.0)
        what = "per cent" if unit and unit.size < 1 else "per unit"
        said += [f"{base:g} counts as 1"] * bool(profile.peak)
        return Levels(samples=samples, base=base, what=what, said=said)

    what = (measure.value if measure else "values") + (f" in {unit.symbol}" if unit else "")
    symbol, size = (unit.symbol, unit.size) if unit else ("", None)
    amounts = measure in (Measure.ENERGY, Measure.IRRADIATION)
    counter = profile.cumulative
    if counter is None and (amounts or not measure):
        counter = energy.is_counter(samples, says_counter(name))
        if counter is None and amounts:
            raise ValueError(
                "its energy only rises, so it could be a counter or each interval's own. "
                "Give cumulative = true or cumulative = false"
            )
    if counter:
        samples, coarse = energy.from_counter(samples, repeated)
        what = "a counter" + (f" in {symbol}" if symbol else "")
        symbol = symbol.replace("Wh", "W") if "Wh" in symbol else f"{symbol} an hour".strip()
        said += ["its last digit is so coarse that intervals were joined"] * coarse
    elif amounts:
        samples = samples if thinned else energy.from_intervals(samples, step_s)
        what, size = f"each interval's {what}", size and size * 3600 / (step_s or 3600)

    wild = wild_ones(samples, kind, size)
    wild = [sample for sample in wild if abs(sample[1]) > MOST_PU * (profile.peak or 0)]
    if wild:
        left_out = set(wild)
        samples = [sample for sample in samples if sample not in left_out]
        count = "1 wild sample" if len(wild) == 1 else f"{len(wild)} wild samples"
        said.append(f"{count} left out, such as {wild[0][1]:g} in row {wild[0][2]}")
    peak = max(value for _, value, _ in samples)
    if profile.peak:
        base, counts = profile.peak, f"{profile.peak:g} {symbol}"
    elif measure in (Measure.IRRADIANCE, Measure.IRRADIATION):
        base, counts = _FULL_SUN_W_M2 / (size or 1.0), f"{_FULL_SUN_W_M2:g} W/m²"
    else:
        base, counts = peak if peak > 0 else 1.0, f"its peak, {peak:.5g} {symbol}".strip() + ","
        if not measure:
            log.warning("%s: it names no unit, so its peak, %g, counts as 1.", profile.file, peak)
    said.insert(0, f"{counts.strip()} counts as 1")
    return Levels(samples=samples, base=base, what=what, said=said)


def _look_per_unit(samples: list[Sample], measure: Measure | None) -> bool:
    """With no unit, a few large values are faults, and many are a power."""
    positive = [value for _, value, _ in samples if value > 0]
    most_pu = _BRIGHTEST_PU if measure in (Measure.POWER, Measure.ENERGY) else MOST_PU
    large = sum(value > most_pu for value in positive)
    return large < 2 or 20 * large <= len(positive)
