"""Inverters that are steered through their maker's own registers.

Every address and scale is written out here, and none is taken from `sunspec_maps`, so that a wrong
map fails against them. `docs/test/simulator.md` says what is assumed.
"""
