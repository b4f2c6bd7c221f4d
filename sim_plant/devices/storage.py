"""A simulated hybrid's battery in SunSpec models. They can only be read."""

from sim_plant.plant import Plant
from sim_plant.readings import BatteryMeter
from sim_plant.vendors import Vendor
from sunspec_maps.codec import Block, scale_factor_for

_BANK_V = 400.0


def lay_out(plant: Plant, k: int, vendor: Vendor, family: str) -> list[Block]:
    """Models 713 and 714, or else 124, which has no watts. The vendor `hybrid` adds 802 to 124."""
    batteries = plant.batteries
    if batteries is None or k not in batteries.places:
        return []
    size_wh, most_w = 1000 * batteries.kwh.item(k), 1000 * batteries.kw.item(k)
    energy = scale_factor_for(size_wh)
    power = scale_factor_for(most_w + 1500 * plant.sites[k].kva)  # the PV port's too
    if family == "7xx":
        capacity, ports = Block.blank(713), Block.blank(714)
        capacity.set(WH_SF=energy, Pct_SF=-1, WHRtg=size_wh, Sta="OK")
        del ports.registers[ports.model.points["Prt3.PrtTyp"].offset :]
        ports.set(L=len(ports.registers) - 2, NPrt=2, DCW_SF=power)
        for number, kind in enumerate(("PV", "ESS"), 1):
            ports.set(**{f"Prt{number}.PrtTyp": kind}, **{f"Prt{number}.ID": number})
        return [capacity, ports]
    basic, bank = Block.blank(124), Block.blank(802)
    basic.set(WChaMax_SF=power, WChaMax=most_w, StorCtl_Mod=0, ChaState_SF=-1, ChaGriSet="PV")
    basic.set(WChaDisChaGra_SF=0, WChaGra=100, WDisChaGra=100)
    bank.set(WHRtg_SF=energy, WHRtg=size_wh, AHRtg_SF=energy - 2, AHRtg=size_wh / _BANK_V)
    bank.set(WChaDisChaMax_SF=power, WChaRteMax=most_w, WDisChaRteMax=most_w, W_SF=power)
    bank.set(SoC_SF=-1, V_SF=0, V=_BANK_V, A_SF=power - 2, Evt1=0, Evt2=0)
    bank.set(LocRemCtl="LOCAL", Typ="LITHIUM_ION", State="CONNECTED")
    return [basic, bank] if vendor.battery else [basic]


def show(blocks: list[Block], battery: BatteryMeter, p_w: float) -> None:
    """Its watts are positive while it discharges. The models leave that open."""
    charge_pct, out_w = 100 * battery.charge_pu, -battery.charging_w
    resting = {0: "EMPTY", 100: "FULL"}.get(round(charge_pct), "HOLDING")
    state = "DISCHARGING" if out_w > 0 else "CHARGING" if out_w < 0 else resting
    values: dict[int, dict[str, float | str]] = {
        124: {"ChaState": charge_pct, "ChaSt": state},
        713: {"SoC": charge_pct, "WHAvail": battery.charge_pu * battery.capacity_wh},
        714: {"DCW": p_w, "Prt1.DCW": max(p_w - out_w, 0), "Prt2.DCW": out_w},
        802: {"SoC": charge_pct, "ChaSt": state, "W": out_w, "A": out_w / _BANK_V},
    }
    for block in blocks:
        block.set(**values[block.model.id])
