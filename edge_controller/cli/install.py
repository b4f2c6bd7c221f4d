"""`edge-controller install`. `docs/pilot/service.md` says what it keeps and what it replaces."""

import os
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import click

from edge_controller.base.address import parse_listen
from edge_controller.base.errors import InputError, RunError
from edge_controller.base.text import printable
from edge_controller.cli import unit_file
from edge_controller.cli.bundle import SITE_FILE, read_bundle
from edge_controller.cli.host import Host, pass_host
from edge_controller.cli.options import FILE
from edge_controller.cli.site_edit import Draft, put, write_file
from edge_controller.cli.site_merge import merge
from edge_controller.site.file import SiteFile, StatusSettings
from edge_controller.site.law_loader import file_of
from edge_controller.site.loading import load_sites

_BUNDLED = "site.toml.bundled"  # the last bundle's, by which the changes made here are known
_PREVIOUS = "site.toml.previous"


@click.command("install")
@click.argument("bundle", metavar="BUNDLE", type=FILE)
@click.option(
    "--mode",
    type=click.Choice(["shadow", "control"]),
    help="Change the mode, which a later bundle otherwise leaves alone.",
)
@click.option(
    "--listen", metavar="HOST:PORT", help="The status page's address; 127.0.0.1:8080 at first."
)
@click.option("--replace", is_flag=True, help="Start afresh, and put the present site aside.")
@pass_host
def install_command(
    host: Host, bundle: Path, mode: str | None, listen: str | None, replace: bool
) -> None:
    """Install a site's bundle from hil-rig plan on this gateway.

    It checks the result before it replaces anything, and reloads a running service.
    What commissioning measured and what was edited here are kept.
    """
    try:
        parse_listen(listen or ":0")
    except ValueError as error:
        raise InputError(f"--listen {error}.") from None
    files = read_bundle(bundle)
    with host.set_up(), tempfile.TemporaryDirectory(prefix=".new-", dir=host.folder) as folder:
        staged, exists = Path(folder) / SITE_FILE, host.site_file.exists()
        staged.parent.chmod(0o755)
        draft, bundled = _bundled(bundle, files, staged)
        named = _named_files(bundled, staged.parent) | dict.fromkeys(_maps(draft, files), 0o644)
        old = _present(host, bundled, replace) if exists else None
        lines, kept = [], exists and not replace
        last = host.folder / _BUNDLED
        if kept:
            new, draft = draft.document.unwrap(), Draft(host.site_file)
            lines = merge(draft.document, _tables_in(last) if last.exists() else None, new)
            lines = [line for line in lines if not (mode and "control.mode:" in line)]
        if not kept or not last.exists():
            _complete(draft.document, host)
        for table, key, value in (("control", "mode", mode), ("status", "listen", listen)):
            if value:
                put(_table(draft.document, table), key, value)
        lines += [
            f'Left out "{printable(name)}", which the site file does not name.'
            for name in files
            if name not in (*named, SITE_FILE)
        ]
        wanted = {name: (files[name], named[name]) for name in named if name in files}
        wanted[SITE_FILE] = (draft.as_bytes(), 0o644)
        try:
            _stage(host, wanted, staged.parent)
            host.check(staged)
            if old and kept:
                _hold_the_mode(old, load_sites([staged], skip_own_law=True)[0], mode)
        except InputError as error:
            raise InputError(f"{error}\nNothing was installed.") from None
        if old and replace:
            lines.append(_put_aside(host, old))
        elif old and host.site_file.read_bytes() != wanted[SITE_FILE][0]:
            wanted = {_PREVIOUS: (host.site_file.read_bytes(), 0o644)} | wanted
        _write(host, wanted | {_BUNDLED: (files[SITE_FILE], 0o644)}, host.folder)
        for line in lines:
            click.echo(line)
        _take_effect(host, bundle, old if kept else None)


def _bundled(bundle: Path, files: dict[str, bytes], staged: Path) -> tuple[Draft, SiteFile]:
    staged.write_bytes(files[SITE_FILE])
    try:
        draft = Draft(staged)
        for name in _maps(draft, files):  # the check reads them
            (staged.parent / name).parent.mkdir(parents=True, exist_ok=True)
            (staged.parent / name).write_bytes(files[name])
        return draft, draft.checked()
    except InputError as error:
        raise InputError(str(error).replace(str(staged), f"{bundle}: {SITE_FILE}")) from None


def _maps(draft: Draft, files: dict[str, bytes]) -> list[str]:
    """The register maps among those files. The draft has yet to be checked."""
    tables = draft.document.unwrap().get("inverter")
    tables = tables if isinstance(tables, list) else []
    named = [table.get("map") for table in tables if isinstance(table, dict)]
    return [name for name in files if name in named and not name.startswith(SITE_FILE)]


def _tables_in(path: Path) -> Any:
    draft = Draft(path)
    draft.checked()
    return draft.document.unwrap()


def _present(host: Host, bundled: SiteFile, replace: bool) -> SiteFile:
    try:
        [old] = load_sites([host.site_file], skip_own_law=True)
    except InputError as error:
        raise InputError(
            f"{error}\nNothing was installed. Mend that file, or move it away to start afresh."
        ) from None
    if old.site and old.name != bundled.name and not replace:
        raise InputError(
            f'This gateway is "{old.name}", but the bundle is for "{bundled.name}". Nothing was '
            "installed. Take the right bundle, or give --replace to make it that site."
        )
    return old


def _complete(document: Any, host: Host) -> None:
    """With what the plan cannot know."""
    for table, key, value in (
        ("control", "state_dir", host.state_dir),
        ("status", "listen", StatusSettings().listen),
        ("history", "path", host.state_dir / "history.db"),
    ):
        if key not in _table(document, table):
            put(document[table], key, str(value))


def _table(document: Any, name: str) -> Any:
    if name not in document:
        document[name] = {}
    return document[name]


def _named_files(site: SiteFile, folder: Path) -> dict[str, int]:
    """Those in its own folder, each with its mode."""
    public = [file_of(site.control.law, folder), site.forecast.path if site.forecast else None]
    public += [site.peers.ca_file, site.peers.cert_file] if site.peers else []
    modes = dict.fromkeys(filter(None, public), 0o644)
    modes |= dict.fromkeys(site.peers.secret_files if site.peers else (), 0o640)
    return {
        str(path.relative_to(folder)): mode
        for path, mode in modes.items()
        if path.is_relative_to(folder) and not path.name.startswith(SITE_FILE)
    }


def _stage(host: Host, wanted: dict[str, tuple[bytes, int]], folder: Path) -> None:
    """The site's folder as it would be."""
    for path in map(host.folder.joinpath, wanted):
        if path.is_dir() or any(parent.is_file() for parent in path.parents):
            raise InputError(f"{path} cannot be a file, for what is there now. Move that away.")
    _write(host, wanted, folder)
    for path in sorted(host.folder.rglob("*")):
        twin = folder / path.relative_to(host.folder)
        if not path.is_relative_to(folder) and not os.path.lexists(twin) and twin.parent.is_dir():
            twin.symlink_to(path)


def _write(host: Host, wanted: dict[str, tuple[bytes, int]], folder: Path) -> None:
    for name, (content, mode) in wanted.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_file(folder / name, content, mode, os.geteuid(), host.account.pw_gid)


def _hold_the_mode(old: SiteFile, new: SiteFile, mode: str | None) -> None:
    """The operator's changes lie over the file, and another file may end them or not."""
    if mode and new.control.mode != mode:
        raise InputError(
            f"The operator has set the mode to {new.control.mode}, which outranks --mode. "
            "Change it from the desk, with edge-controller set."
        )
    if not mode and new.control.mode != old.control.mode:
        raise InputError(
            f"This bundle would end the operator's change of the mode to {old.control.mode}. "
            "Give --mode to say which it is to be."
        )


def _put_aside(host: Host, old: SiteFile) -> str:
    """So that the new site inherits no history, stop or change of the old one's."""
    if host.has_systemd:
        host.fit_unit(old)
        host.service("disable", "--now")
    notes = {path for path in old.state_dir.glob("*.json*") if path.is_file()}
    if any(note.name.startswith(("held-", "displaced-")) for note in notes):
        raise RunError(
            f'"{old.name}" is stopped, but an inverter may still hold its set-points, so nothing '
            f"was installed. Run edge-controller release --force {host.site_file}, and try again."
        )
    history = old.history.path.parent.glob(f"{old.history.path.name}*") if old.history else ()
    logins = [path for path in (old.peers.secret_files if old.peers else ()) if path.exists()]
    prefix = f"replaced-{time.strftime('%Y-%m-%d')}-"
    aside = Path(tempfile.mkdtemp(prefix=prefix, dir=host.state_dir))
    # A site file can name any path, and root could move any.
    ours = [path for path in logins if path.resolve().is_relative_to(host.folder.resolve())]
    ours += [path for path in (*notes, *history) if path.lstat().st_uid == host.account.pw_uid]
    for path in {*ours, *host.folder.glob(f"{SITE_FILE}*")}:
        shutil.move(path, aside)
    return f'Stopped "{old.name}", and moved its file, login, history and notes to {aside}.'


def _take_effect(host: Host, bundle: Path, old: SiteFile | None) -> None:
    [site] = load_sites([host.site_file], skip_own_law=True)
    click.echo(f'Installed "{site.name}" in {host.folder}, in {site.control.mode} mode.')
    if site.peers and site.peers.secret_files:
        click.echo(f"Delete {bundle}, which holds the site's login.")
    for warning in unit_file.warnings(site, unit_file.own_program()):
        click.echo(f"Warning: {warning}", err=True)
    places = {inverter.place for inverter in old.inverter} if old else set()
    for inverter in site.inverter if old else ():
        if inverter.place not in places:
            click.echo(
                f'Warning: "{inverter.name}" has a new address. If it is another inverter, run '
                "edge-controller commission.",
                err=True,
            )

    refitted = host.fit_unit(site)
    if not host.is_running():
        click.echo("The service is not running. Next: sudo edge-controller commission")
    elif refitted:
        host.service("restart")
        click.echo("Restarted the service, since its unit changed.")
    else:
        host.service("reload-or-restart")
        click.echo("Reloaded the service.")
