"""The operator's side of the broker: watch the fleet, stop it and resume it."""
