"""Every cycle of a site, in SQLite. `docs/history.md` gives the format."""
