"""A simulated inverter's control registers, as another master would see and write them."""

from sunspec_maps.controls import CAP


def controls_of(inverter):
    return inverter.blocks.get(123) or inverter.blocks[704]


def control_registers(inverter):
    """By point, less the timers' countdowns."""
    block = controls_of(inverter)
    inverter.read(block.address, 2)  # so that it shows a timer that has run out
    return {name: block.value(name) for name in block.model.points if "Rem" not in name}


def write(inverter, **values):
    block = controls_of(inverter)
    for name, value in values.items():
        inverter.write(block.address_of(name), block.encode(name, value), 16)


def write_limit(inverter, pct):
    """The value and the enable, with no thought for the timer."""
    write(inverter, WMaxLimPct=pct, **{CAP[controls_of(inverter).model.id].enable: 1})
