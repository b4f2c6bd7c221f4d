"""`hil-rig evaluate`: what a pilot achieved, from its histories."""
