"""The bench of real processes and sockets, on the wall clock."""
