"""Faults on cue: their kinds, when each is in force, and what they do to the wires."""
