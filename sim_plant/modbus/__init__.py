"""The farm's Modbus servers: TCP, RTU over TCP, and RTU on a serial port."""
