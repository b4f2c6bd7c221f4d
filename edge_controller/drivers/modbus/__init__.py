"""The Modbus transport: shared buses, units, and polling."""
