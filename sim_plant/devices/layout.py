"""The registers of a simulated inverter, as it leaves the factory."""

import struct
from collections.abc import Sequence
from functools import cache
from typing import Any

from sunspec2.device import Model as FullModel

from sim_plant import ieee1547
from sim_plant.modbus.protocol import ILLEGAL_ADDRESS, RefusalError
from sim_plant.plant import power_scale_factor
from sim_plant.vendors import Vendor
from sunspec_maps.codec import Block, scale_factor_for
from sunspec_maps.discovery import END, MARKER
from sunspec_maps.models import model

BASE = 40000
_PF_LIMIT = 0.898  # at 44 % vars


def lay_out(
    vendor: Vendor,
    family: str,
    kva: float,
    nominal_v: float,
    serial: str,
    curves: bool,
    storage: Sequence[Block] = (),
) -> list[Block]:
    """The chain of models, each at its address."""
    common = Block.blank(1)
    common.set(Mn=vendor.manufacturer, Md=vendor.model, Vr="1", SN=serial, DA=1)
    models = _seven_hundreds if family == "7xx" else _hundreds
    blocks = [common, *models(vendor, kva, nominal_v, curves)]
    if storage and vendor.has_controls:  # the others show a battery in their own maps
        blocks[-2:-2] = storage  # before the two curves
        if family != "7xx":
            blocks[2].set(DERTyp="PV_STOR")
            blocks[4].set(StorConn=0b111)
    address = BASE + len(MARKER)
    for block in blocks:
        block.address = address
        address += len(block.registers)
    return blocks


def image(blocks: list[Block]) -> list[int]:
    """All the registers, from BASE on."""
    return [*MARKER, *(word for block in blocks for word in block.registers), *END]


def part_of(registers: list[int], address: int, count: int) -> list[int]:
    if address < BASE or address + count > BASE + len(registers):
        raise RefusalError(ILLEGAL_ADDRESS)
    return registers[address - BASE : address - BASE + count]


def _hundreds(vendor: Vendor, kva: float, nominal_v: float, curves: bool) -> list[Block]:
    va, factor = 1000 * kva, power_scale_factor(kva)
    var, amps = ieee1547.VAR_MAX_PU * va, va / nominal_v
    meter = Block.blank(111 if vendor.floats else 101)
    if not vendor.floats:
        meter.set(W_SF=factor, VA_SF=factor, VAr_SF=factor, WH_SF=max(factor, 0))
        meter.set(V_SF=_voltage_scale_factor(nominal_v))
        meter.set(A_SF=scale_factor_for(3 * amps), Hz_SF=-2, Tmp_SF=0)
    meter.set(TmpCab=40, Evt1=0, Evt2=0)
    if not vendor.has_controls:
        return [meter]

    ratings, settings, status = Block.blank(120), Block.blank(121), Block.blank(122)
    ratings.set(DERTyp="PV")
    ratings.set(WRtg_SF=factor, WRtg=va, VARtg_SF=factor, VARtg=va, VArRtg_SF=factor)
    ratings.set(VArRtgQ1=var, VArRtgQ2=0, VArRtgQ3=0, VArRtgQ4=-var)
    ratings.set(ARtg_SF=scale_factor_for(amps), ARtg=amps, PFRtg_SF=-3)
    ratings.set(PFRtgQ1=-_PF_LIMIT, PFRtgQ2=0, PFRtgQ3=0, PFRtgQ4=_PF_LIMIT)
    settings.set(WMax_SF=factor, WMax=va, VAMax_SF=factor, VAMax=va, VArMax_SF=factor)
    settings.set(VArMaxQ1=var, VArMaxQ4=-var, VRef_SF=0, VRef=nominal_v, VRefOfs_SF=0, VRefOfs=0)
    status.set(PVConn=0b111, StorConn=0, ECPConn=1)

    controls = Block.blank(123)
    controls.set(WMaxLimPct_SF=vendor.percent_scale_factor, VArPct_SF=vendor.percent_scale_factor)
    controls.set(Conn=1, WMaxLimPct=100, WMaxLim_Ena=vendor.cap_enabled or vendor.cap_enable_fixed)
    controls.set(OutPFSet_SF=-3, OutPFSet=1, OutPFSet_Ena=vendor.fixed_power_factor)
    controls.set(VArPct_Mod=vendor.var_mode, VArPct_Ena=0, **_var_points(vendor, 123))
    if vendor.timer != "absent":
        controls.set(WMaxLimPct_RvrtTms=vendor.timer_s, WMaxLimPct_WinTms=0, WMaxLimPct_RmpTms=0)
        controls.set(VArPct_RvrtTms=vendor.timer_s, VArPct_WinTms=0, VArPct_RmpTms=0)
    return [meter, ratings, settings, status, controls, _curve(126, curves), _curve(132, curves)]


def _seven_hundreds(vendor: Vendor, kva: float, nominal_v: float, curves: bool) -> list[Block]:
    va, factor = 1000 * kva, power_scale_factor(kva)
    var = ieee1547.VAR_MAX_PU * va
    meter, ratings, controls = Block.blank(701), Block.blank(702), Block.blank(704)
    meter.set(ACType="SINGLE_PHASE", W_SF=factor, VA_SF=factor, Var_SF=factor, Hz_SF=-2)
    meter.set(V_SF=_voltage_scale_factor(nominal_v))
    meter.set(A_SF=scale_factor_for(3 * va / nominal_v), TotWh_SF=max(factor, 0), Alrm=0)

    ratings.set(W_SF=factor, VA_SF=factor, Var_SF=factor, V_SF=0, VNomRtg=nominal_v)
    ratings.set(WMaxRtg=va, VAMaxRtg=va, VarMaxInjRtg=var, VarMaxAbsRtg=var)
    ratings.set(WMax=va, VAMax=va, VarMaxInj=var, VarMaxAbs=var)
    bits = ratings.model.points["CtrlModes"].symbols
    modes = ("MAX_W", "FIXED_VAR", "FIXED_PF", "VOLT_VAR", "VOLT_WATT")
    ratings.set(CtrlModes=sum(1 << bits[name] for name in modes))

    percent = vendor.percent_scale_factor
    controls.set(WMaxLimPct_SF=percent, VarSetPct_SF=percent, VarSet_SF=max(factor, 0), PF_SF=-3)
    controls.set(WMaxLimPctEna=vendor.cap_enabled or vendor.cap_enable_fixed, WMaxLimPct=100)
    controls.set(PFWInjEna=vendor.fixed_power_factor, **{"PFWInj.PF": 1, "PFWInj.Ext": 0})
    controls.set(VarSetEna=0, VarSetMod=0, VarSetPri="REACTIVE", **_var_points(vendor, 704))
    if vendor.timer != "absent":
        controls.set(WMaxLimPctRvrtTms=vendor.timer_s, WMaxLimPctRvrtRem=0)
        controls.set(WMaxLimPctRvrt=vendor.revert_pct, VarSetRvrt=0, VarSetPctRvrt=0)
        controls.set(VarSetRvrtTms=vendor.timer_s, VarSetRvrtRem=0)
        if vendor.revert_enable:
            controls.set(WMaxLimPctEnaRvrt=0, VarSetEnaRvrt=0)
    return [meter, ratings, controls, _curve(705, curves), _curve(706, curves)]


def _voltage_scale_factor(nominal_v: float) -> int:
    """Tenths of a volt as on real inverters, or coarser where a swell would not fit."""
    return max(scale_factor_for(nominal_v), -1)  # the point is unsigned, so twice this fits


def _var_points(vendor: Vendor, model_id: int) -> dict[str, float]:
    points = model(model_id).points
    return {name: vendor.idle_var_pct for name in vendor.var_points if name in points}


def _curve(model_id: int, enabled: bool) -> Block:
    block = Block(model(model_id), 0, list(_curve_registers(model_id)))
    block.set(**{"Ena" if model_id > 700 else "ModEna": enabled})
    return block


@cache
def _curve_registers(model_id: int) -> tuple[int, ...]:
    """The default curve, read-only. pysunspec2 lays out the repeating groups."""
    is_var = model_id in (126, 705)
    curves = ieee1547.DEFAULT_CURVES
    volts_pu, outputs_pu = curves.volt_var if is_var else curves.volt_watt
    response_s = round(curves.var_response_s if is_var else curves.watt_response_s)
    points = [(round(100 * v), round(100 * y)) for v, y in zip(volts_pu, outputs_pu, strict=True)]
    data: dict[str, Any] = {"NCrv": 1, "NPt": len(points), "V_SF": 0, "DeptRef_SF": 0}
    curve: dict[str, Any] = {"ActPt": len(points), "ReadOnly": 1}
    if model_id > 700:
        curve |= {"DeptRef": 0, "RspTms": response_s}
        curve["Pt"] = [{"V": v, "Var" if is_var else "W": y} for v, y in points]
        data |= {"AdptCrvReq": 0, "AdptCrvRslt": 1, "RspTms_SF": 0, "Crv": [curve]}
    else:
        curve["DeptRef"] = 1
        for number, (v, y) in enumerate(points, 1):
            curve |= {f"V{number}": v, f"{'VAr' if is_var else 'W'}{number}": y}
        data |= {"ActCrv": 1, "curve": [curve]}
    return _registers_of(model_id, data)


def _registers_of(model_id: int, data: dict[str, Any]) -> tuple[int, ...]:
    raw = FullModel(model_id, data=data).get_mb()
    registers = struct.unpack(f">{len(raw) // 2}H", raw)
    return model_id, len(registers) - 2, *registers[2:]
