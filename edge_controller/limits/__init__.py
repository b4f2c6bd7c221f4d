"""What stands between a law and the inverters. Each limit is one file, with no I/O."""
