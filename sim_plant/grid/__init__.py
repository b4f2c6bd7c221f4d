"""The OpenDSS model: loading it, placing inverters on it, and solving it."""
