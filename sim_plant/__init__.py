"""The feeder's side: an OpenDSS feeder with IEEE 1547 inverters behind SunSpec Modbus servers."""
