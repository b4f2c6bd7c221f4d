"""The inverter's own voltage functions. One that is switched on may be the utility's order."""

from typing import NamedTuple

from sunspec_maps.device import Device


class OwnMode(NamedTuple):
    model_id: int
    switch: str  # the point whose lowest bit turns it on
    name: str

    @property
    def key(self) -> str:
        return f"{self.model_id}.{self.switch}"


# The models do not say which wins when one of these and a var set-point are both on.
VAR_MODES = (
    OwnMode(123, "OutPFSet_Ena", "fixed power factor"),
    OwnMode(704, "PFWInjEna", "fixed power factor"),
    OwnMode(126, "ModEna", "volt-var"),
    OwnMode(705, "Ena", "volt-var"),
    OwnMode(131, "ModEna", "watt-power-factor"),
    OwnMode(712, "Ena", "watt-var"),
)
# These work beside a cap, since the lower limit wins.
WATT_MODES = (OwnMode(132, "ModEna", "volt-watt"), OwnMode(706, "Ena", "volt-watt"))


def switched_on(device: Device, modes: tuple[OwnMode, ...]) -> list[OwnMode]:
    return [
        mode
        for mode in modes
        if (block := device.blocks.get(mode.model_id)) and int(block.value(mode.switch) or 0) & 1
    ]


def names(modes: list[OwnMode]) -> list[str]:
    return list(dict.fromkeys(mode.name for mode in modes))
