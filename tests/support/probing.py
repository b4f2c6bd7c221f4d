"""`probe` and `scan` in the test's own process."""

import json

from edge_controller.base.address import parse_modbus_url
from edge_controller.cli import dump_files, probe, probe_report, scan
from edge_controller.site.loading import load_sites
from sim_plant.devices.replay import load_dump
from tests.support.devices import served


async def probed(path, said=None):
    """The findings as --json has them, and the trace."""
    [found] = await probe.probe(load_sites([path])[0], (said if said is not None else []).append)
    return probe_report.as_json(found), found.trace


async def scanned(url, unit=1, whole_map=False, **more):
    [found] = await scan.scan(parse_modbus_url(url), [unit], None, whole_map, **more)
    return found


async def dumped(url, folder, trace=None, **more):
    """Through both files, as a user would."""
    if trace:
        dump_files.save_trace(folder / "trace.json", trace)
        trace = dump_files.load_trace(folder / "trace.json")
    found = await scanned(url, whole_map=True, **more)
    dump_files.save_dump(folder / "dump.json", found, trace)
    return folder / "dump.json"


def replayed(path):
    unit, device = load_dump(path)
    return served(device, unit)


def words_in(path):
    """All that a dump's registers hold, as bytes."""
    document = json.loads(path.read_text())
    tables = [document["registers"], document["input_registers"]]
    tables += [r.get("changed", {}) for r in document.get("trace", {}).get("requests", [])]
    return b"".join(w.to_bytes(2) for table in tables for run in table.values() for w in run)
