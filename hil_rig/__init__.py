"""Wires gateways to the simulated plant, and judges them from the plant's true state."""
