"""Inverters that are steered through a maker's own register map."""
