"""Every cycle of a site, in SQLite. `docs/pilot/history.md` gives the format."""
