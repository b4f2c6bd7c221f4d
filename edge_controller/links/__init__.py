"""The gateway's wires: Modbus to the devices and MQTT to the peers."""
