"""Generated sunshine."""

import numpy as np

from edge_controller.base.tables.series import Series


def generate_clouds(start_s: float, end_s: float, cloud_s: float, seed: int) -> Series:
    """Noon sun broken by clouds that last `cloud_s` on average, as do the gaps between them.

    It opens under a cloud. An edge takes 6 to 12 s and a cloud leaves 20 to 50 % of the sun, which
    is as harsh as the worst edges in one-second field records.
    """
    random = np.random.default_rng(seed)
    times_s: list[float] = []
    levels_pu: list[float] = []
    time_s, shaded = start_s, True
    while not times_s or times_s[-1] < end_s:
        level_pu = random.uniform(0.2, 0.5) if shaded else random.uniform(0.95, 1.0)
        times_s += [time_s, time_s + cloud_s * random.uniform(0.4, 1.6)]
        levels_pu += [level_pu, level_pu]
        time_s, shaded = times_s[-1] + random.uniform(6, 12), not shaded
    return Series(times_s, levels_pu)
