"""Bundles, as `hil-rig plan` packs them."""

import tomlkit

from hil_rig.planning.bundles import packed
from tests.support.files import merged


def site_document(url="tcp://127.0.0.1:1", inverter=None, **tables):
    document = {"control": {"mode": "shadow", "period_s": 0.2}, "site": {"name": "h1"}}
    roof = {"name": "roof", "url": url, "nominal_v": 240.0, "response_s": 0.3} | (inverter or {})
    return merged(document, tables) | {"inverter": [roof]}


def write_bundle(path, document, files=None):
    path.write_bytes(packed({"site.toml": tomlkit.dumps(document).encode()} | (files or {})))
    return path
