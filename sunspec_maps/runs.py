"""Registers in a JSON document: runs of words, each under its zero-based start address."""

from collections.abc import Mapping

Registers = dict[int, int]  # by address
Runs = dict[str, list[int]]


def to_runs(registers: Mapping[int, int]) -> Runs:
    runs: Runs = {}
    run: list[int] = []
    for address in sorted(registers):
        if address - 1 not in registers:
            run = runs[str(address)] = []
        run.append(registers[address])
    return runs


def from_runs(runs: object, name: str) -> Registers:
    """Raises ValueError with the key and the fix."""
    if not isinstance(runs, dict):
        raise ValueError(f'{name} is missing, or no table. Give {{"40000": [21365, 28243, ...]}}')
    registers: Registers = {}
    for start, words in runs.items():
        key = f"{name}[{start[:20]!r}]"
        if not isinstance(words, list) or any(type(w) is not int or w >> 16 for w in words):
            raise ValueError(f"{key} is not a list of registers. Give whole numbers, 0 to 65535")
        if not start.isdecimal() or len(start) > 5 or int(start) + len(words) > 0x10000:
            raise ValueError(f"{key} is outside the map. Give a start address from 0 to 65535")
        registers |= dict(enumerate(words, int(start)))
    return registers
