"""The files that a command writes. A bad path is refused before the work, not after it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from edge_controller.base.errors import InputError


def check_output(path: Path, option: str, inputs: Iterable[Path] = ()) -> None:
    with writing(path, option):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path} is not a file in an existing folder. Give {option} another.")
        if path.exists() and any(map(path.samefile, filter(Path.exists, inputs))):
            raise InputError(
                f"{path} is one of the files that it reads. Give {option} another path."
            )


@contextmanager
def writing(path: Path, option: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it ({error.strerror}). Give {option} another path."
        ) from None
