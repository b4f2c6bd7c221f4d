"""The papers' laws that need no numpy, and so run on any gateway. `docs/papers/` explains each."""
