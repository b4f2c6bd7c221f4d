"""The gateway that `install` and `commission` set up: its folders, its user and its service."""

import fcntl
import os
import pwd
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from edge_controller.base.errors import InputError, RunError
from edge_controller.cli import unit_file
from edge_controller.cli.site_edit import write_file
from edge_controller.site.file import SiteFile

_UNIT = "voltwarden.service"


@dataclass(frozen=True, slots=True)
class Host:
    root: Path = Path("/")
    user: str = "voltwarden"

    @property
    def folder(self) -> Path:
        return self.root / "etc/voltwarden"

    @property
    def site_file(self) -> Path:
        return self.folder / "site.toml"

    @property
    def state_dir(self) -> Path:
        return self.root / "var/lib/voltwarden"

    @property
    def account(self) -> pwd.struct_passwd:
        try:
            return pwd.getpwnam(self.user)
        except KeyError:
            raise RunError(
                f"There is no user {self.user}. Install the Debian package, or run: "
                f"sudo useradd --system --user-group --no-create-home {self.user}"
            ) from None

    @contextmanager
    def set_up(self) -> Iterator[None]:
        """Make the folders, and keep a second installer out."""
        if not os.access(self.folder.parent, os.W_OK):
            raise RunError(f"Only root can set up {self.folder}. Run it with sudo.")
        self._check_unit()
        account, umask = self.account, os.umask(0o022)
        try:
            self.folder.mkdir(exist_ok=True)
            if not self.state_dir.exists():
                self.state_dir.mkdir(0o750, parents=True)
                os.chown(self.state_dir, account.pw_uid, account.pw_gid)
            lock = os.open(self.folder, os.O_RDONLY)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                yield
            finally:
                os.close(lock)
        except BlockingIOError:
            raise RunError("Another install or commission is running. Let it end first.") from None
        except OSError as error:
            raise RunError(
                f"{error.filename}: {error.strerror}. Mend that, and try again."
            ) from None
        finally:
            os.umask(umask)

    def _check_unit(self) -> None:
        """Another version might refuse the file that this one has checked."""
        unit = self.root / "etc/systemd/system" / _UNIT
        ours = unit_file.plain_unit(unit_file.own_program(), self.site_file).splitlines()
        [start] = [line for line in ours if line.startswith("ExecStart=")]
        if unit.is_file() and start not in unit.read_text(errors="replace").splitlines():
            raise RunError(
                f"{unit} runs another installation or site file. Run systemctl disable --now "
                "voltwarden, move that unit away, and try again."
            )

    def check(self, path: Path) -> None:
        """As the service's user, who must be able to read it all. A law's file is run."""
        account = self.account
        user: dict[str, Any] = {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}
        done = subprocess.run(
            [unit_file.own_program(), "check", path],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            cwd="/",
            **(user if os.geteuid() != account.pw_uid else {}),
        )
        said = done.stderr.replace(str(path.parent), str(self.folder)).strip()
        if done.returncode:
            raise InputError(said)
        if said:
            click.echo(said, err=True)

    def hand_over_notes(self, site: SiteFile) -> None:
        """Those that root has written, for the service to read and replace."""
        for subject in ("held", "displaced"):
            for note in site.state_dir.glob(f"{subject}-*"):
                if note.lstat().st_nlink == 1:
                    os.lchown(note, self.account.pw_uid, self.account.pw_gid)

    def fit_unit(self, site: SiteFile) -> bool:
        """Returns whether it changed. Without the package, it writes the unit itself too."""
        own = self.root / "etc/systemd/system" / _UNIT
        wanted = {own.with_name(f"{_UNIT}.d") / "site.conf": unit_file.drop_in(site)}
        if not own.exists() and not (self.root / "usr/lib/systemd/system" / _UNIT).exists():
            wanted[own] = unit_file.plain_unit(unit_file.own_program(), self.site_file)
        stale = [p for p, text in wanted.items() if not p.exists() or p.read_text() != text]
        for path in stale:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_file(path, wanted[path].encode(), 0o644)
        if stale and self.has_systemd:
            self._systemctl("daemon-reload")
        return bool(stale)

    @property
    def has_systemd(self) -> bool:
        return (self.root / "run/systemd/system").is_dir()

    def is_running(self) -> bool:
        """Or about to, as between two restarts."""
        if not self.has_systemd:
            return False
        state = self._systemctl("show", "--property=ActiveState", "--value", _UNIT)
        return state in ("active", "activating", "reloading")

    def service(self, *words: str) -> None:
        self._systemctl(*words, _UNIT)

    def _systemctl(self, *words: str) -> str:
        done = subprocess.run(["systemctl", *words], capture_output=True, text=True)
        if done.returncode:
            raise RunError(
                f"systemctl {' '.join(words)} failed: {done.stderr.strip()}\n"
                "journalctl -u voltwarden says why."
            )
        return done.stdout.strip()


pass_host = click.make_pass_decorator(Host, ensure=True)
