"""The commands of `edge-controller`."""
