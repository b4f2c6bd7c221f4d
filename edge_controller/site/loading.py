"""Read the site files of one process, each with the operator's changes over it."""

from collections.abc import Sequence
from pathlib import Path

from edge_controller.base.errors import InputError
from edge_controller.site.changes import Changes
from edge_controller.site.file import SiteFile


def load_sites(paths: Sequence[Path], skip_own_law: bool = False) -> list[SiteFile]:
    """Load the files of one process, and check that they do not get in each other's way.

    A command that runs no law skips the user's: a broken one must not stand in a release's way.
    """
    sites = []
    owners: dict[object, str] = {}
    lines: dict[str, tuple[object, str]] = {}

    def claim(thing: object, claimant: str, fix: str) -> None:
        if thing in owners:
            raise InputError(f"{claimant} is the same as in {owners[thing]}. {fix}")
        owners[thing] = claimant

    for path in paths:
        site = _load(path, skip_own_law)
        for key, device in site.devices().items():
            line, first = lines.setdefault(device.url.bus, (device.url.line, f"{path}: {key}.url"))
            if line != device.url.line:
                raise InputError(
                    f"{path}: {key}.url names the same port as {first}, but with other settings. "
                    "Write the two URLs alike."
                )
        for key, steered in site.steered().items():
            claim(
                steered.place,
                f"{path}: {key}.url and unit",
                "Two controllers would fight over it: list each device once.",
            )
        if site.history:
            claim(site.history.path.resolve(), f"{path}: history.path", "Give each site its own.")
        if site.status and site.status.listen.port:
            claim(site.status.listen, f"{path}: status.listen", "Give each site its own port.")
        if peers := site.peers:
            claim(
                (peers.url, peers.group, site.name),
                f"{path}: site.name",
                "Give each site in a group its own name.",
            )
        sites.append(site)
    return sites


def _load(path: Path, skip_own_law: bool) -> SiteFile:
    """With the operator's changes. Whatever is wrong with those, the site still runs."""
    written = SiteFile.read(path, skip_own_law)
    try:
        kept = Changes.model_validate_json(written.changes_path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return written
    except (OSError, ValueError):
        if not written.remote:
            return written
        site = written.with_changes(written.changes.in_shadow())  # it may have said so
        return site.noting(False, f"{site.changes_path} cannot be read, so the site is in shadow")
    changes = kept.fitted(written.values, written.remote)
    try:
        site = written.with_changes(changes)
    except InputError:
        site = written.with_changes(changes.mode_only())
    lost = ", ".join(key for key, value in kept.overrides.items() if site.values.get(key) != value)
    dropped = f"an edit of the site file has ended the change to {lost:.200}" if lost else None
    return site.noting(site.changes != kept, dropped)
