"""Results as self-contained HTML, JSON and tables."""
