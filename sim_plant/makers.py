"""Which maker's inverter is on each roof."""

from collections.abc import Mapping, Sequence

import numpy as np

from sim_plant.vendors import VENDORS, Vendor

_MOST_NAMED = 5


def vendors_for(choice: str | Mapping[str, float], count: int, seed: int) -> list[Vendor]:
    """Each share as nearly as whole roofs allow, at random. What is left over is generic."""
    if isinstance(choice, str):
        return [VENDORS[choice]] * count
    names = sorted(choice)
    ends = np.rint(count * np.cumsum([choice[name] for name in names]))
    places = np.random.default_rng([seed, 17]).permutation(count)
    return [VENDORS[[*names, "generic"][n]] for n in np.searchsorted(ends, places, side="right")]


def who_has_which(sites: Sequence[str], vendors: Sequence[Vendor]) -> list[str]:
    """A line for each vendor but the generic one."""
    groups: dict[str, list[str]] = {}
    for site, vendor in zip(sites, vendors, strict=True):
        groups.setdefault(vendor.name, []).append(site)
    return [
        f"Acting as {name}: {'every site' if len(groups) == 1 else ', '.join(group)}."
        for name, group in sorted(groups.items())
        if name != "generic"
    ]


def wear_in_words(flash_writes: Mapping[str, int]) -> str:
    worn = sorted(filter(flash_writes.get, flash_writes), key=lambda name: -flash_writes[name])
    most = ", ".join(f"{flash_writes[name]} at {name}" for name in worn[:_MOST_NAMED])
    if len(worn) > _MOST_NAMED:
        most += f", and {len(worn) - _MOST_NAMED} more sites"
    return f"Writes to flash: {sum(flash_writes.values())}{f' ({most})' * bool(worn)}."
