"""What an operator sees of a site: its health, its status, its metrics and its page."""
