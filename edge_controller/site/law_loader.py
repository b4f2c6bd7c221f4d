"""Find a law by its name: a built-in one, a class in a user's file, or an entry point."""

import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from edge_controller.base.errors import InputError
from edge_controller.base.text import printable
from edge_controller.base.textfile import read_text
from edge_controller.laws import FIELD_LAWS, LAWS, PLANNED_LAWS, role_class

GROUP = "voltwarden.laws"
_NAMES = ", ".join(f'"{name}"' for name in LAWS)
FORMS = f'one of {_NAMES}, or your own as "my_law.py:MyLaw" or by its entry point'
_LIMIT_MB = 10


class UnknownLawError(InputError):
    """The name is no law's, and names no file."""


class FoundLaw(NamedTuple):
    name: str  # as the user wrote it
    kind: Any  # its class; for a planned law, that of the role

    @property
    def planned(self) -> bool:
        return self.name in PLANNED_LAWS

    @property
    def uses_peers(self) -> bool:
        return bool(getattr(self.kind, "uses_peers", False))

    @property
    def fallback(self) -> Any:
        return getattr(self.kind, "fallback", "local")


def find_chain(name: str, folder: Path, role: str = "site") -> list[FoundLaw]:
    """The law, and those that it falls back to. A file is relative to `folder`, and read anew."""
    kind = role_class(name, role) if name in PLANNED_LAWS else _field_law(name, folder)
    chain = [FoundLaw(name, kind)]
    while (fallback := chain[-1].fallback) is not None:
        looped = fallback in [law.name for law in chain]
        if not isinstance(fallback, str) or fallback in PLANNED_LAWS or looped:
            raise InputError(
                f"{chain[-1].name} falls back to {fallback!r:.64}. Set its fallback to a simpler "
                'law that needs no plan, such as "local", or to None.'
            )
        chain.append(FoundLaw(fallback, _field_law(fallback, folder)))
    return chain


def file_of(name: str, folder: Path) -> Path | None:
    """The file that such a name has in it, if any."""
    file = name.rpartition(":")[0] if ":" in name else name
    return folder / file if file.lower().endswith(".py") else None


def _field_law(name: str, folder: Path) -> Any:
    if name in FIELD_LAWS:
        return FIELD_LAWS[name]
    if not name.isprintable():
        raise UnknownLawError(f"There is no law {name!r:.80}. Give {FORMS}.")
    path = file_of(name, folder)
    kind = _from_file(path, name.rpartition(":")[2]) if path else _from_entry_point(name)
    if not isinstance(kind, type) or not callable(getattr(kind, "step", None)):
        raise InputError(f"{name} is not a law. Name a class that has a step method.")
    return kind


def _from_file(path: Path, class_name: str) -> Any:
    source = read_text(path, _LIMIT_MB)
    # Dataclasses look their module up by its name.
    module = sys.modules[f"voltwarden_law_{path.stem}"] = ModuleType(f"voltwarden_law_{path.stem}")
    module.__file__ = str(path)
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        reason = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(
            f"{path}{f', line {line}' if line else ''}: {type(error).__name__}: "
            f"{printable(str(reason))[:200].rstrip('.')}. Mend the file."
        ) from None
    if not hasattr(module, class_name):
        own = [
            f"{path.name}:{name}"
            for name, found in vars(module).items()
            if isinstance(found, type) and found.__module__ == module.__name__
        ]
        fix = f"Give {' or '.join(own[:5])}" if own else "Define a class with a step method in it"
        raise InputError(f"{path} has no class by the name after the colon. {fix}.")
    return getattr(module, class_name)


def _from_entry_point(name: str) -> Any:
    from importlib.metadata import entry_points  # late, to spare a gateway's memory

    for entry in entry_points(group=GROUP, name=name):
        try:
            return entry.load()
        except Exception as error:
            raise InputError(
                f"The law {name} ({entry.value}) cannot be loaded: {type(error).__name__}: "
                f"{printable(str(error))[:200].rstrip('.')}. Install its package again."
            ) from None
    raise UnknownLawError(f"There is no law {name!r:.80}. Give {FORMS}.")
