"""What the faults in force do to the Modbus exchanges on one port."""

import random
import time
from collections.abc import Mapping
from dataclasses import dataclass

from sim_plant.faults.board import Board, Cue


@dataclass(frozen=True, slots=True, kw_only=True)
class Fate:
    """Of one request."""

    hang_up: bool = False
    unheard: bool = False
    exception: int | None = None
    delay_s: float = 0.0  # nothing else is answered meanwhile
    late_s: float = 0.0  # others are


@dataclass(frozen=True, slots=True)
class Connection:
    opened_at_s: float
    opened_during: list[Cue]


class WireFaults:
    def __init__(self, board: Board, sites: Mapping[int, str]) -> None:
        """`sites` names the site of each unit."""
        self._board, self._sites = board, sites

    @property
    def one_client(self) -> bool:
        return self._board.on("modbus-one-client", *self._sites.values())

    def connect(self) -> Connection:
        return Connection(time.monotonic(), list(self._board.active))

    def fate(self, unit: int, subject: str, connection: Connection | None) -> Fate:
        """A serial line has no connection."""
        board, site = self._board, self._sites.get(unit)
        if site is None or not board.active:
            return Fate()
        if board.on("inverter-reboot", site) or board.strikes("modbus-drop", site):
            return Fate(hang_up=True, unheard=True)
        if board.strikes("modbus-silence", site) or (connection and self._deaf(connection, site)):
            return Fate(unheard=True)
        refusal, delay, late = (
            board.strikes(f"modbus-{kind}", site, subject=subject)
            for kind in ("exception", "delay", "late")
        )
        return Fate(
            exception=refusal.code if refusal else None,
            delay_s=delay.delay_s if delay else 0.0,
            late_s=late.delay_s if late else 0.0,
        )

    def spoilt(self, unit: int, frame: bytes, on_a_line: bool) -> bytes:
        board, site = self._board, self._sites.get(unit)
        if site and board.strikes("modbus-garble", site):
            frame = _garbled(frame, board.chance("garble", site), on_a_line)
        if site and on_a_line and board.strikes("rtu-noise", site):
            chance = board.chance("noise", site)
            place = chance.choice((0, chance.randrange(len(frame)), len(frame)))
            frame = frame[:place] + chance.randbytes(chance.randint(1, 8)) + frame[place:]
        return frame

    def _deaf(self, connection: Connection, site: str) -> bool:
        board, age_s = self._board, time.monotonic() - connection.opened_at_s
        cues = [cue for cue in board.of("modbus-warm-up", site) if age_s < cue.fault.delay_s]
        cues += [
            cue for cue in board.of("modbus-deaf", site) if cue not in connection.opened_during
        ]
        for cue in cues:
            cue.hits += 1
        return bool(cues)


def _garbled(frame: bytes, chance: random.Random, has_crc: bool) -> bytes:
    """Only damage that a client can detect: Modbus TCP has no checksum over the registers."""
    way = chance.randrange(4)
    if way == 0:
        return frame[: chance.randrange(1, len(frame))]
    if way == 1:
        return chance.randbytes(len(frame))
    # Or one bit flips. On TCP it is in the header or the function code.
    damaged = bytearray(frame)
    damaged[chance.randrange(len(frame) if has_crc else 8)] ^= 1 << chance.randrange(8)
    return bytes(damaged)
