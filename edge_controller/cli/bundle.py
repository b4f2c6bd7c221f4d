"""Read the archive that `hil-rig plan` makes for a gateway. Nothing in it is trusted."""

import gzip
import io
import tarfile
import zlib
from pathlib import Path, PurePosixPath

from edge_controller.base.errors import InputError
from edge_controller.base.text import printable

SITE_FILE = "site.toml"
_LIMIT_MB = 100
_MOST_ENTRIES = 200
_FIX = "Copy it again from the bundles folder that hil-rig plan wrote."


def read_bundle(path: Path) -> dict[str, bytes]:
    """Its files by name. None is unpacked, so its links, owners and modes count for nothing."""
    files: dict[str, bytes] = {}
    try:
        with tarfile.open(fileobj=io.BytesIO(_unzipped(path)), mode="r:") as archive:
            for count, entry in enumerate(archive, 1):
                if count > _MOST_ENTRIES:
                    raise InputError(f"{path}: it has over {_MOST_ENTRIES} entries. {_FIX}")
                name = PurePosixPath(entry.name)
                if entry.isdir() or name.name.startswith("._") or name.name == ".DS_Store":
                    continue  # macOS adds those
                if problem := _problem_with(entry, files):
                    raise InputError(f'{path}: "{printable(entry.name)[:80]}" {problem}. {_FIX}')
                content = archive.extractfile(entry)
                assert content
                files[str(name)] = content.read()
    except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError, ValueError, RecursionError):
        raise InputError(f"{path}: it is no bundle, or it is damaged. {_FIX}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None
    if SITE_FILE not in files:
        raise InputError(f"{path}: it has no {SITE_FILE}. {_FIX}")
    return files


def _unzipped(path: Path) -> bytes:
    """Read to the end, where gzip's checksum is. A browser may have unzipped it already."""
    limit = _LIMIT_MB * 1_000_000
    with path.open("rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        content = source.read(limit + 1)
    if len(content) > limit:
        raise InputError(f"{path}: it holds over {_LIMIT_MB} MB. Is it the right file?")
    return content


def _problem_with(entry: tarfile.TarInfo, files: dict[str, bytes]) -> str | None:
    name = PurePosixPath(entry.name)
    if not entry.isreg() or entry.issparse():
        return "is not a plain file"
    if name.is_absolute() or ".." in name.parts or not name.parts:
        return "would land outside the site's folder"
    if not entry.name.isprintable() or len(entry.name.encode()) > 200:
        return "is no name for a file"
    if any(name.is_relative_to(other) or name in PurePosixPath(other).parents for other in files):
        return "is there twice"
    return None
