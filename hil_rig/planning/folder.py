"""A plan's folder, which changes as a whole or not at all."""

import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from edge_controller.base.errors import InputError, RunError
from edge_controller.base.textfile import read_text

_DRAFTS = ".unfinished"
_LIST = "list.json"  # once it is among the drafts, they are whole, and the change is decided
_LIMIT_MB = 100


class Folder:
    """Writes wait in memory until `commit`. Reads see them."""

    def __init__(self, path: Path) -> None:
        self.shown, self.path = path, path.resolve()
        self.changes: dict[str, bytes | None] = {}
        self._modes: dict[str, int] = {}

    def saved(self, name: str) -> bytes | None:
        """As it is on the disk."""
        try:
            return (self.path / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise InputError(
                f"{self.shown / name}: cannot read it ({error.strerror}). "
                "Plan as the user who owns the folder."
            ) from None

    def read(self, name: str) -> bytes | None:
        return self.changes[name] if name in self.changes else self.saved(name)

    def text(self, name: str) -> str:
        """However an editor saved it. A missing file is empty."""
        content = self.read(name)
        if content is None or name in self.changes:
            return (content or b"").decode(errors="surrogateescape")
        return read_text(self.path / name, _LIMIT_MB, "surrogateescape")

    def write(self, name: str, content: str | bytes, mode: int = 0o644) -> None:
        """A file that is there already keeps its mode and its owner."""
        if isinstance(content, str):
            content = content.encode(errors="surrogateescape")
        self.changes.pop(name, None)
        if content != self.saved(name):
            self.changes[name], self._modes[name] = content, mode

    def remove(self, name: str) -> None:
        self.changes.pop(name, None)
        if self.saved(name) is not None:
            self.changes[name] = None

    def commit(self) -> None:
        if not self.changes:
            return
        drafts = self.path / _DRAFTS
        try:
            drafts.mkdir(0o700, parents=True)
            for number, (name, content) in enumerate(self.changes.items()):
                if content is not None:
                    self._draft(drafts / str(number), content, self.path / name, self._modes[name])
            listed = json.dumps({name: c is not None for name, c in self.changes.items()})
            self._draft(drafts / "list", listed.encode(), drafts / _LIST, 0o600)
            _sync(drafts)
            (drafts / "list").replace(drafts / _LIST)
        except OSError as error:
            shutil.rmtree(drafts, ignore_errors=True)
            raise InputError(
                f"{self.shown}: cannot write to it ({error.strerror}), so nothing has changed. "
                "Mend that, or give --out another folder."
            ) from None
        self.finish()

    def finish(self) -> bool:
        """Put a decided change in place, or drop one that was not. True if there was one."""
        drafts = self.path / _DRAFTS
        if (listed := self.saved(f"{_DRAFTS}/{_LIST}")) is None:
            shutil.rmtree(drafts, ignore_errors=True)
            return False
        try:
            _sync(drafts)
            folders = set()
            for number, (name, stays) in enumerate(json.loads(listed).items()):
                target, draft = (self.path / name).resolve(), drafts / str(number)
                if not stays:
                    (self.path / name).unlink(missing_ok=True)
                elif draft.exists():
                    if not target.parent.exists():
                        target.parent.mkdir(parents=True)
                        _give(target.parent, self.path)
                    shutil.move(draft, target)
                folders.add(target.parent)
            for folder in filter(Path.exists, folders):
                _sync(folder)
            shutil.rmtree(drafts)
        except OSError as error:
            raise RunError(
                f"{error.filename}: cannot write it ({error.strerror}). Nothing is lost: mend "
                f"that, and hil-rig plan --update --out {self.shown} will finish the change."
            ) from None
        return True

    def _draft(self, draft: Path, content: bytes, target: Path, mode: int) -> None:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            draft.chmod(target.stat().st_mode & 0o777 if target.exists() else mode)
            _give(draft, next(filter(Path.exists, (target, *target.parents))))
            os.fsync(file.fileno())


@contextmanager
def opened(path: Path) -> Iterator[Folder]:
    """For this process alone, since two updates at once would each lose the other's."""
    with ExitStack() as stack:
        try:
            handle = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except FileNotFoundError:
            pass
        except BlockingIOError:
            raise RunError(f"Another hil-rig plan is at work in {path}. Wait for it.") from None
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Give --out another folder.") from None
        yield Folder(path)


def _give(path: Path, like: Path) -> None:
    """After an update under sudo, the broker must still be able to read its files."""
    found = like.stat()
    with suppress(PermissionError):
        os.chown(path, found.st_uid if os.geteuid() == 0 else -1, found.st_gid)


def _sync(folder: Path) -> None:
    handle = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)
