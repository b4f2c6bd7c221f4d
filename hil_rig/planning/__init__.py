"""From a feeder model to the site files that a law needs."""
