"""The running service: the clock and the real ports around each site's cycle."""
