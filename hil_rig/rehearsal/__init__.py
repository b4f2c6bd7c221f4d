"""A whole pilot on one machine. `docs/pilot/rehearsal.md` describes it."""
