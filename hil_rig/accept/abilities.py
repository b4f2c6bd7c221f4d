"""What a case may ask of an inverter, and why a vendor's cannot do it."""

from typing import Literal

from sim_plant.vendors import Vendor

Ability = Literal["steering", "vars", "injection", "timer", "read-back"]


def why_not(vendor: Vendor, ability: Ability) -> str | None:
    if ability == "steering":  # a gateway may switch a Sungrow's limit on
        lacks = not vendor.set_up and vendor.registers != "sungrow"
        reason = "The inverter ignores set-points until its installer has set it up."
    elif ability == "vars":
        lacks = not vendor.set_up
        reason = "The inverter ignores var set-points until its installer has set it up."
    elif ability == "injection":
        lacks = not vendor.injects
        reason = "The inverter can only absorb vars, so nothing can raise a low voltage."
    elif ability == "timer":  # a SunSpec device's is the gateway's to set
        unset = vendor.registers != "sunspec" and not vendor.timer_s
        lacks = unset or vendor.timer in ("dead", "absent")
        reason = "The inverter has no working revert timer, so set-points outlive a dead gateway."
    else:
        lacks = vendor.cap_reads_zero
        reason = "The inverter's limit always reads 0 %, which hides what another master writes."
    return reason if lacks else None
