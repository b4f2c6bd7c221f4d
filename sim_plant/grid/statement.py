"""The bases, the limits and the frequency in use, in words."""

from collections import Counter
from collections.abc import Iterator

from sim_plant.grid.feeder import Feeder


def bases_in_use(feeder: Feeder) -> list[dict[str, float]]:
    """The commonest first. Customers with no inverter count as connections."""
    limits = feeder.scenario.control
    counts = Counter(terminal.round_base_v for terminal in set(feeder.terminals))
    sites = Counter(site.terminal.round_base_v for site in feeder.sites)
    return [
        {
            "base_v": base_v,
            "v_min_v": round(limits.v_min_pu * base_v, 1 if base_v < 1000 else 0),
            "v_max_v": round(limits.v_max_pu * base_v, 1 if base_v < 1000 else 0),
            "connections": count,
            "sites": sites[base_v],
        }
        for base_v, count in sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    ]


def bases_and_frequency(feeder: Feeder) -> list[str]:
    return [*bases(feeder), _frequency(feeder)]


def bases(feeder: Feeder) -> Iterator[str]:
    for base in bases_in_use(feeder):
        count = base["connections"]
        yield (
            f"The base is {base['base_v']:g} V at {count} connection{'s' * (count != 1)}, so the "
            f"limits are {base['v_min_v']:g} V to {base['v_max_v']:g} V."
        )
    if feeder.corrections.overridden:
        yield "feeder.nominal_v gives the base of the customers near that voltage."
    elif count := feeder.corrections.buses:
        yield (
            f"At {count} bus{'es' * (count != 1)} the model's own base is not the customers' "
            "nominal voltage, and is not used. feeder.nominal_v sets another."
        )


def _frequency(feeder: Feeder) -> str:
    hz = feeder.frequency_hz
    if feeder.names_frequency:
        return f"The frequency is {hz:g} Hz, as the model says."
    if feeder.scenario.feeder.frequency_hz:
        return f"The frequency is {hz:g} Hz, as feeder.frequency_hz says."
    likely_hz, why = feeder.likely_frequency
    but = f", although {why}" * (likely_hz != hz)
    return f"The model names no frequency, so {hz:g} Hz is assumed{but}. Set feeder.frequency_hz."
