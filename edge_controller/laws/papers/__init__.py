"""The papers' laws that need no numpy, and so run on any gateway. See `docs/research/papers/`."""
