"""The commands of `hil-rig`."""
