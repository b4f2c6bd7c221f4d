"""A small gateway that shares no code with the daemon, and has the flaw that it is asked for.

python toy_gateway.py HOST PORT PERIOD_S FLAW
"""

import sys
import time

from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP


def steer(host, port, period_s, flaw):
    device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr=host, ipport=port, timeout=1)
    device.connect()
    device.scan(connect=False)
    meter, controls = device.models[101][0], device.models[123][0]
    gain, absorbed_pct = 3000 if flaw == "too-much-gain" else 150, 0.0
    while True:
        meter.read()
        over_pu = meter.PhVphA.cvalue / 240 - 1.045
        absorbed_pct = min(max(absorbed_pct + gain * over_pu, 0), 44)
        if flaw != "does-nothing":
            controls.VArWMaxPct.cvalue = absorbed_pct if flaw == "wrong-sign" else -absorbed_pct
            controls.VArPct_RvrtTms.value = 0 if flaw == "no-timer" else 30
            controls.VArPct_Ena.value = 1
            controls.write()
        time.sleep(period_s)


if __name__ == "__main__":
    steer(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), sys.argv[4])
