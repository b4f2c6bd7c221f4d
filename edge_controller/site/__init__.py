"""The site file, and the site that is built from it."""
