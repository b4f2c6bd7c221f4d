"""What `hil-rig init` writes."""
