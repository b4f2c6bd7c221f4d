"""The MQTT transport, to peers and to the operator."""
