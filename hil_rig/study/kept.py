"""Finished runs, kept on disk until their study ends, so that an interrupted one can go on."""

import hashlib
import os
import pickle
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from hil_rig.study.evidence import Evidence
from hil_rig.study.trials import Failure, Trial

_PACKAGES = ("edge_controller", "hil_rig", "sim_plant", "sunspec_maps")


@cache
def code_digest() -> str:
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for path in sorted(path for name in _PACKAGES for path in (root / name).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class Kept:
    """A run is used again only for the same code, settings and files. It is never required."""

    def __init__(self, files: Iterable[Path]) -> None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        self.folder = home / "voltwarden" / "runs"
        stats = ((path.resolve(), path.stat()) for path in files)
        self._stamp = code_digest(), sorted({(str(p), s.st_size, s.st_mtime_ns) for p, s in stats})
        self._used: set[Path] = set()

    def load(self, trial: Trial) -> Evidence | Failure | None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            found: Evidence | Failure = pickle.loads(self._path(trial).read_bytes())
            return found
        return None

    def save(self, trial: Trial, result: Evidence | Failure) -> None:
        path = self._path(trial)
        with suppress(OSError):
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            draft = path.with_suffix(f".{os.getpid()}")
            draft.write_bytes(pickle.dumps(result))
            draft.replace(path)

    def clear(self) -> None:
        for path in list(self._used):
            with suppress(OSError):
                path.unlink()

    def _path(self, trial: Trial) -> Path:
        path = self.folder / hashlib.sha256(repr((self._stamp, trial)).encode()).hexdigest()
        self._used.add(path)
        return path
