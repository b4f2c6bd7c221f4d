"""Speed and size, as ratios within one run. `docs/reference/performance.md` has the figures.

make bench                  all of them
make bench ONLY="cpu size"  some
"""

import sys
import tempfile
from pathlib import Path

from benchmarks import broker, desk, fleet_page, gateway, meters, minutes, wires

BENCHMARKS = {
    "cpu": gateway.cpu,
    "size": gateway.size,
    "flat": gateway.flat,
    "lateness": gateway.lateness,
    "hundred": gateway.hundred,
    "ieee123": desk.ieee123,
    "ieee8500": desk.ieee8500,
    "init": desk.init,
    "meters": meters.meters,
    "compare": desk.compare,
    "coordinated": desk.coordinated,
    "growth": desk.growth,
    "live": wires.live,
    "traffic": wires.traffic,
    "broker": broker.broker,
    "minutes": minutes.traffic,
    "evaluate": minutes.evaluate,
    "fleet-page": fleet_page.fleet_page,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"There is no {unknown.pop()}. Give some of: {', '.join(BENCHMARKS)}.")
    for name in sys.argv[1:] or BENCHMARKS:
        with tempfile.TemporaryDirectory() as folder:
            for row in BENCHMARKS[name](Path(folder)):
                print(row, flush=True)
