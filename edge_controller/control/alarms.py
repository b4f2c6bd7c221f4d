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
    "other-master": (
        "{subject} has another master that keeps changing our {what}, so we give way to it for now."
    ),
    "cap-untimed": (
        "{subject} is capped below another master's limit, which its revert timer would lift. If "
        "the daemon is killed, our cap stays until edge-controller release is run."
    ),
    "battery-capped": "{subject} has a battery, and our cap may be holding back its discharge.",
    "frequency-high": "The grid's frequency is high, so no cap is raised until it falls.",
}


def alarm(code: str, **words: object) -> Alarm:
    return Alarm(code, _SENTENCES[code].format(**words))
