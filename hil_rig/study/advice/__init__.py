"""Better settings for the regulators and off-load taps. `docs/study/advice.md` has the method."""
