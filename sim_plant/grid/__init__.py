"""The OpenDSS model: loading it, placing inverters on it, and solving it."""

from sim_plant.grid.environ import pin_environ

pin_environ()
