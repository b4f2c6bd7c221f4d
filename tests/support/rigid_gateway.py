"""A gateway that acts as if it were alone: above 1.045 pu it caps, and it writes in each cycle.

python rigid_gateway.py HOST PORT PERIOD_S
"""

import sys
import time

from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP


def steer(host, port, period_s):
    device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr=host, ipport=port, timeout=1)
    device.connect()
    device.scan(connect=False)
    meter, controls, cap_pct = device.models[101][0], device.models[123][0], 100.0
    while True:
        meter.read()
        over_pu = meter.PhVphA.cvalue / 240 - 1.045
        cap_pct = min(max(cap_pct - 200 * over_pu, 30), 100)
        controls.WMaxLimPct.cvalue, controls.WMaxLim_Ena.value = cap_pct, 1
        controls.VArWMaxPct.cvalue, controls.VArPct_Ena.value = -44 * (cap_pct < 100), 1
        controls.write()
        time.sleep(period_s)


if __name__ == "__main__":
    steer(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
