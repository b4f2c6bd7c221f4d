"""Every alarm, in one table. A code never changes once it is released."""

from typing import NamedTuple


class Alarm(NamedTuple):
    code: str
    text: str  # it stays the same while the cause does


_SENTENCES = {
    "cause-upstream": (
        "Curtailing does not bring the voltage within its limit, so the cause is upstream. "
        "The site keeps its vars and follows the volt-watt curve."
    ),
    "budget-spent": (
        "The energy budget (max_energy_loss_pct) is used up for now. "
        "The site keeps its vars and follows the volt-watt curve."
    ),
    "frequency-high": "The grid's frequency is high, so no cap is raised until it falls.",
}


def alarm(code: str, **words: object) -> Alarm:
    return Alarm(code, _SENTENCES[code].format(**words))
