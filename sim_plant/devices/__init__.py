"""What answers behind a Modbus unit id: a simulated inverter, or a replayed dump."""
