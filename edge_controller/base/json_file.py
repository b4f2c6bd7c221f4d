"""Read a JSON file that one of our commands has saved."""

import json
from pathlib import Path

from edge_controller.base.errors import InputError
from edge_controller.base.textfile import read_text


def read_json(path: Path, limit_mb: int, saved_by: str) -> object:
    text = read_text(path, limit_mb)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}. Give a file from {saved_by}.") from None
