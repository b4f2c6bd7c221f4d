"""Made-up histories, and a desk that asks them as it would a gateway, but with no broker."""

import json
import time
from contextlib import closing

from click.testing import CliRunner

from edge_controller.fleet.minute_file import FILE_NAME, MinuteFile
from edge_controller.telemetry.history.minutes import Answer, Ask
from edge_controller.telemetry.history.sharing import answer
from edge_controller.telemetry.history.store import Entry, Store
from hil_rig.cli.main import main
from tests.support.processes import free_port


def record(
    path, first_s, count, name="a", period_s=1.0, mode="control", v_pu=1.04, roofs=("roof",)
):
    """Add cycles to a history. Their readings vary a little, and a third of them are capped."""
    situation = name, period_s, 0.95, 1.05, 3600, mode, "local", "", ""
    entries = []
    for k in range(count):
        bp, p_w = round(10000 * v_pu) + k % 7, 4000 + 37 * (k % 11)
        numbers = bp, p_w, -k % 900, 8000 if k % 3 else p_w, 0
        readings = [((roof, "running", 8000, 8000), numbers) for roof in roofs]
        unix_ms = round(1000 * (first_s + k * period_s))
        entries.append(Entry(unix_ms, situation, (bp - 20, bp, 0, 10000), readings))
    with closing(Store(path, 100)) as store:
        store.append(entries)
    return path


class QuietDesk:
    """Its broker is down."""

    def __init__(self, folder, sites=()):
        self.operator, self.path = folder / "operator.toml", folder / FILE_NAME
        url = f"mqtt://127.0.0.1:{free_port()}"
        self.operator.write_text(f'url = "{url}"\nsites = {json.dumps(list(sites))}\n')

    def ask(self, history, name="a"):
        with closing(MinuteFile(self.path, to_write=True)) as file:
            return answer(history, name, Ask(version=1, after=file.cursor(name)))

    def hear(self, text, name="a", now_s=None):
        heard = Answer.model_validate_json(text)
        with closing(MinuteFile(self.path, to_write=True)) as file:
            file.take({name: heard}, now_s or time.time())
        return heard

    def catch_up(self, history, name="a"):
        """Returns the size of each answer."""
        sizes = []
        for _ in range(1000):
            sizes.append(len((text := self.ask(history, name)).encode()))
            if not self.hear(text, name).more:
                return sizes
        raise AssertionError("it never caught up")

    def evaluate(self, *arguments):
        return evaluate(self.operator, "--wait=0", *arguments)


def evaluate(*arguments):
    done = CliRunner().invoke(main, ["evaluate", *map(str, arguments), "--json"])
    assert done.exit_code == 0, (done.output, done.exception)
    return json.loads(done.stdout)


def figures(document):
    return {key: value for key, value in document.items() if key not in ("notices", "missing")}


def reasons(document):
    """Why each site is named, and whether the report has some of its past."""
    return {gap["site"]: (gap["why"], bool(gap["until"])) for gap in document["missing"]}
