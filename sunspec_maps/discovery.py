"""The walk along a device's chain of models.

The walk is a generator, so it needs no socket: it yields each read that it wants, and is sent the
registers, or None where the device refused.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

from sunspec_maps.codec import Block, not_implemented
from sunspec_maps.device import Device
from sunspec_maps.models import COMMON, KNOWN_MODELS, Point, model

MARKER = [0x5375, 0x6E53]  # "SunS"
END = [0xFFFF, 0]
BASES = (40000, 0, 50000, 4096)  # the last is not standard, but some meters use it
MOST_REGISTERS = 125  # in one Modbus read
_MOST_MODELS = 250  # so that a chain of nonsense ends soon
_ADDRESSES = 0x10000


class Read(NamedTuple):
    address: int
    size: int


Reply = list[int] | None


class NotSunSpecError(Exception):
    """The unit answers, but holds no SunSpec map."""


class Chain(NamedTuple):
    base: int
    end: int  # the address after the last model
    devices: list[Device]


def walk(
    bases: Sequence[int] = BASES, identified: Callable[[Device], None] = lambda _: None
) -> Generator[Read, Reply, Chain]:
    """Find every device in the chain. A chain that breaks off keeps the models before it.

    `identified` gets the first device as soon as its maker is known, in time to pace the rest.
    """
    for base in bases:
        if (yield Read(base, 2)) == MARKER:
            break
    else:
        raise NotSunSpecError(f"no SunSpec marker at address {', '.join(map(str, bases))}")

    devices: list[Device] = []
    address = base + 2
    for _ in range(_MOST_MODELS):
        header = (yield Read(address, 2)) if address + 2 <= _ADDRESSES else None
        if header is None or header[0] in (0, END[0]):
            break
        model_id, size = header[0], header[1] + 2
        if address + size > _ADDRESSES:
            break
        if model_id == COMMON or not devices:  # a second model 1 opens another device
            devices.append(Device())
        devices[-1].model_ids.append(model_id)
        if model_id in KNOWN_MODELS and model_id not in devices[-1].blocks:
            devices[-1].blocks[model_id] = yield from _read_body(address, header)
            if model_id == COMMON and len(devices) == 1:
                identified(devices[0])
        address += size
    if not devices:
        raise NotSunSpecError(f"no model follows the SunSpec marker at address {base}")
    return Chain(base, address, devices)


def reread(block: Block) -> Generator[Read, Reply, Block | None]:
    """A block as it is now, or None if the map has moved."""
    header = yield Read(block.address, 2)
    if header != block.registers[:2]:
        return None
    return (yield from _read_body(block.address, header))


def _read_body(address: int, header: list[int]) -> Generator[Read, Reply, Block]:
    layout = model(header[0])
    # The declared length rules: real devices cut models short.
    body = [point for point in layout.points.values() if 2 < point.end <= header[1] + 2]
    return Block(layout, address, header + (yield from _read_points(address, body)))


def _read_points(address: int, points: Sequence[Point]) -> Generator[Read, Reply, list[int]]:
    """Read adjacent points, splitting only between points, since devices refuse half of one."""
    if not points:
        return []
    size = points[-1].end - points[0].offset
    reply = (yield Read(address + points[0].offset, size)) if size <= MOST_REGISTERS else None
    if reply is not None:
        return reply
    if len(points) == 1:
        return not_implemented(points[0])
    half = len(points) // 2
    first = yield from _read_points(address, points[:half])
    return first + (yield from _read_points(address, points[half:]))
