"""One long file of many meters, which gives each load its own kW."""
