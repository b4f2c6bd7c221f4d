"""Which maker's inverter is on each roof."""

from collections.abc import Mapping

import numpy as np

from sim_plant.vendors import VENDORS, Vendor


def vendors_for(choice: str | Mapping[str, float], count: int, seed: int) -> list[Vendor]:
    """Each share as nearly as whole roofs allow, at random. What is left over is generic."""
    if isinstance(choice, str):
        return [VENDORS[choice]] * count
    names = sorted(choice)
    ends = np.rint(count * np.cumsum([choice[name] for name in names]))
    places = np.random.default_rng([seed, 17]).permutation(count)
    return [VENDORS[[*names, "generic"][n]] for n in np.searchsorted(ends, places, side="right")]
