"""What SunSpec registers mean, for both ends of the wire. No I/O."""
