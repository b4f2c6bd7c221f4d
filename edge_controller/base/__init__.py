"""What the gateway and the plant both need: settings files, tables, addresses and the clock."""
