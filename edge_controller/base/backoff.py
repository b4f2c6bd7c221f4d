"""How long to leave an absent device or broker alone."""

import random


def longest_backoff_s(period_s: float) -> float:
    """Eight cycles, within reason, so that a return is noticed soon at any period."""
    return min(max(8 * period_s, 1.0), 8.0)


def backoff_s(failures: int, longest_s: float) -> float:
    """It doubles from a quarter of a second. The jitter keeps a fleet from returning at once."""
    return min(0.25 * 2.0 ** min(failures - 1, 20), longest_s) * random.uniform(0.8, 1.0)
