"""The arguments that several of the gateway's commands take."""

from pathlib import Path

import click

FILE = click.Path(path_type=Path, readable=False)

site_argument = click.argument("path", metavar="SITE.toml", type=FILE)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
