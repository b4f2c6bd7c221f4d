"""A gateway for a SolarEdge or a Huawei that sets it up by itself, and writes in every cycle.

python careless_gateway.py HOST PORT VENDOR [SITE_FILE]
"""

import struct
import sys
import time
from contextlib import suppress

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

# Where it reads, its set-up, and its cap.
REQUESTS = {
    "solaredge": (40079, (0xF300, [1]), (0xF322, [*struct.unpack("<2H", struct.pack("<f", 90))])),
    "huawei": (32066, (42019, [0, 60]), (40126, [0, 7200])),
}

if __name__ == "__main__":
    client = ModbusTcpClient(sys.argv[1], port=int(sys.argv[2]), timeout=1, retries=0)
    address, *writes = REQUESTS[sys.argv[3]]
    for _ in range(600):
        with suppress(ModbusException, OSError):
            client.read_holding_registers(address)
            for write in writes:
                client.write_registers(*write)
        time.sleep(1)
