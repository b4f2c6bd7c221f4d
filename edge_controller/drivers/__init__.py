"""The ways of reading and steering devices."""
