"""What an operator sees of a site: its log, health, status, metrics, page and history."""
