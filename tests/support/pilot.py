"""A farm, the files that `hil-rig plan` writes for it, and a Mosquitto that runs on them."""

import json
import tomllib

from edge_controller.mqtt.client import client_for
from edge_controller.site.loading import load_sites
from tests.support.files import merged, write_toml
from tests.support.gateway import STATUS
from tests.support.mosquitto import Mosquitto
from tests.support.processes import command


class Pilot:
    def __init__(self, bench, port):
        self.bench, self.folder = bench, bench.folder / "plan"
        self.operator = self.folder / "operator/operator.toml"
        self.broker = Mosquitto(bench.folder, (port, self.folder / "broker/mosquitto.conf"))

    def site(self, name, **changes):
        """Its file, pointed at the farm."""
        path = self.folder / f"{name}.toml"
        document = tomllib.loads(path.read_text())
        inverters = document.pop("inverter")
        inverters[0]["url"] = self.bench.url(int(name[1:]) - 1)
        return write_toml(
            path, merged(document, {"status": STATUS} | changes) | {"inverter": inverters}
        )

    def client(self, name):
        """With that site's login."""
        [site] = load_sites([self.folder / f"{name}.toml"])
        return client_for(site.peers, name)

    async def order(self, verb, *arguments, status=0):
        done = await command("edge-controller", verb, self.operator, *arguments, "--json")
        assert done.returncode == status, done.stdout + done.stderr
        return {answer["site"]: answer for answer in json.loads(done.stdout)["sites"]}
