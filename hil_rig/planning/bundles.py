"""One archive for each gateway, which `edge-controller install` takes."""

import gzip
import io
import tarfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from edge_controller.site.law_loader import file_of
from hil_rig.planning.site_files import Document

SITE_FILE = "site.toml"
_LOGIN_KEYS = ("ca_file", "cert_file", "key_file", "password_file")


def named_files(document: Document) -> list[str]:
    """Those that go with the site file. One with a whole path is the gateway's own."""
    law = file_of(document.get("control", {}).get("law", ""), Path())
    paths = [document.get("peers", {}).get(key) for key in _LOGIN_KEYS]
    paths += [document.get("forecast", {}).get("path"), law and str(law)]
    named = [PurePosixPath(path.replace("\\", "/")) for path in paths if path]
    return sorted({str(path) for path in named if not path.is_absolute()})


def packed(files: Mapping[str, bytes]) -> bytes:
    """The same files give the same bytes."""
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for name, content in sorted(files.items()):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            member.mode = 0o600 if name.endswith((".key", ".password")) else 0o644
            tar.addfile(member, io.BytesIO(content))
    with io.BytesIO() as out:
        with gzip.GzipFile(fileobj=out, mode="wb", mtime=0) as zipped:
            zipped.write(archive.getvalue())
        return out.getvalue()
