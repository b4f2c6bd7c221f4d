"""Profiles in the forms that people download, each turned into a plain table."""
