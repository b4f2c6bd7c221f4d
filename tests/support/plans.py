"""A small feeder, and `hil-rig plan` run on it within the test's own process."""

import json
import tomllib

from click.testing import CliRunner

from edge_controller.cli.bundle import read_bundle
from hil_rig.cli.main import main
from tests.support.files import write_scenario

HEADER = "name,url,unit,nominal_v\n"


class Plans:
    def __init__(self, folder, **options):
        self.scenario = write_scenario(folder, **{"houses": 3} | options)
        self.out, self.inventory = folder / "pilot", folder / "sites.csv"

    def run(self, *arguments, status=0):
        """What it printed."""
        arguments = ["plan", "--out", self.out, *arguments]
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    def first(self, *arguments, rows=("h1", "h2", "h3"), law="neighbour", **options):
        if rows:
            self.list(*rows)
            arguments += ("--inventory", self.inventory)
        return self.run(self.scenario, "--law", law, *arguments, **options)

    def again(self, *arguments, **options):
        return self.run(self.scenario, "--update", *arguments, **options)

    def list(self, *names):
        self.inventory.write_text(HEADER + "".join(f"{n},tcp://10.0.0.9,1,230\n" for n in names))

    def edit(self, name, old, new):
        path = self.out / name
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new, 1))

    def site(self, name):
        return tomllib.loads((self.out / f"{name}.toml").read_text())

    def planned(self):
        return json.loads((self.out / "operator/planned.json").read_text())

    def bundle(self, name):
        return read_bundle(self.out / f"bundles/{name}.tar.gz")

    def files(self, pattern="*"):
        found = (path for path in self.out.rglob(pattern) if path.is_file())
        return {str(path.relative_to(self.out)): path.read_bytes() for path in found}

    def changed_since(self, files):
        now = self.files()
        return {name for name in now | files if now.get(name) != files.get(name)}

    def as_first_released(self):
        """It wrote no record, bundle or revocation list, and granted fewer topics."""
        for pattern in ("*.json", "*.log", "*.tar.gz", "*.crl", "*.sh"):
            for name in self.files(pattern):
                (self.out / name).unlink()
        newer = ("/answer/", "minutes/", "/change/", "crlfile")
        for path in (self.out / "broker/acl", self.out / "broker/mosquitto.conf"):
            lines = path.read_text().splitlines(keepends=True)
            path.write_text("".join(x for x in lines if not any(word in x for word in newer)))
