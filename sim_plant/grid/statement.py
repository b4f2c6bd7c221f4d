"""The bases, the limits and the frequency in use, in words."""

from collections import Counter

from sim_plant.grid.feeder import Feeder


def bases_and_frequency(feeder: Feeder) -> list[str]:
    limits = feeder.scenario.control
    counts = Counter(round(site.terminal.base_v) for site in feeder.sites)
    lines = [
        f"The base is {base_v} V at {count} inverter{'s' * (count != 1)}, so the limits are "
        f"{limits.v_min_pu * base_v:.1f} to {limits.v_max_pu * base_v:.1f} V."
        for base_v, count in counts.most_common()
    ]
    return [*lines, f"The frequency is {feeder.frequency_hz:g} Hz."]
