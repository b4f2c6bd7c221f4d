"""Run a model's scripts as they are, wherever they were written, and write nothing beside them."""

import re
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from opendssdirect import DSSException, dss

from edge_controller.base.errors import InputError
from edge_controller.base.textfile import read_text

LIMIT_MB = 500  # of one script
_MOST_FILES = 20_000
_DEEPEST = 30
# They show, write or start something, or run a study of their own. None of them builds the model.
_PASSED_OVER = frozenset(
    """_showcontrolqueue abort about addbusmarker alignfile capacity clearbusmarkers clone closedi
    comhelp comparecases connect cvrtloadshapes di_plot disconnect distribute doscmd dump estimate
    export exportoverloads exportvviolations fileedit formedit giscoords help newactor obfuscate
    panel plot quit rephase save show solveall summary top vdiff visualize wait
    yearlycurves""".split()  # noqa: SIM905
)
_VALUE = r"""("[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,)\]}]+)"""
_DATA_FILE = re.compile(rf"\b((?:|dbl|sng|csv|pqcsv)file)\s*=\s*{_VALUE}", re.IGNORECASE)
_OUTPUT_OPTION = re.compile(
    rf"\b(datapath|editor|casename|demand\w*|diverbose|overloadreport|voltexcept\w*|showexport|"
    rf"showreports|recorder|querylog|log|tracecontrol|cpu|parallel|activeactor)\s*=\s*{_VALUE}",
    re.IGNORECASE,
)
_SETS_FREQUENCY = re.compile(r"\b(defaultb|basef|f)\w*\s*=", re.IGNORECASE)
_FREQUENCY = re.compile(r"\b(base)?freq\w*\s*=\s*[\"'(]?(\d+)")
# OpenDSS would read kw=2,5 as 2 kW, and the 5 as the next property.
_DECIMAL_COMMA = re.compile(
    r"\b(?:(?:k(?:v|w|var?)|basekv|pu|pf|pmpp|length|[rxc][01]|xhl|tap)\s*=\s*-?\d+,\d+(?!\S)"
    r"|kvs\s*=\s*[\[(\"'][\d ,]*\b0,\d+)",
    re.IGNORECASE,
)
# As left by a web page, a word processor, or files that were joined.
_PASTED = str.maketrans("\xa0\u201c\u201d\u2212", ' ""-', "\ufeff\u200b")


class Script:
    """One OpenDSS context. Whatever it writes goes to a scratch folder that ends with it."""

    def __init__(self, default_hz: float = 60) -> None:
        dss.Basic.AllowChangeDir(False)  # or the first context goes back to the folder at import
        self.engine = dss.NewContext()
        self._scratch = Path(tempfile.mkdtemp(prefix="voltwarden-"))
        weakref.finalize(self, shutil.rmtree, self._scratch, ignore_errors=True)
        basic, executive = self.engine.Basic, self.engine.Executive
        basic.AllowChangeDir(False)
        basic.AllowEditor(False)
        basic.AllowForms(False)
        basic.DataPath(str(self._scratch))
        self._verbs = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._folder = Path()
        self._variables: dict[str, str] = {}
        self.files: list[Path] = []  # all that were read
        self.names_bases = True  # or they were worked out afterwards
        self.names_frequency = False  # of the circuit
        self.data_hz: set[float] = set()  # at which its elements' impedances are given
        self.engine.Text.Command(f"set defaultbasefrequency={default_hz}")

    def run_file(self, path: Path, depth: int = 0) -> None:
        if depth > _DEEPEST or len(self.files) > _MOST_FILES:
            raise InputError(f"{path}: the scripts redirect to each other without end. Break it.")
        self.files.append(path)
        self._folder = path.parent
        for number, line in _commands(_read(path)):
            self._run(line, f"{path}, line {number}", depth)

    def run(self, text: str, folder: Path, where: str) -> None:
        self._folder = folder
        for _, line in _commands(text):
            self._run(line, where, 0)

    def _run(self, line: str, where: str, depth: int) -> None:
        word, rest = re.split(r"[\s,]+|$", line, maxsplit=1)
        verb = word.lower()
        if verb not in self._verbs and not re.match(r"[^\s=]*\s*=", line):
            # OpenDSS takes the first command that starts that way.
            verb = next((known for known in self._verbs if known.startswith(verb)), verb)
        if "," in line and (found := _DECIMAL_COMMA.search(line)):
            raise InputError(
                f"{where}: {found[0][:60]} seems to have a decimal comma, which OpenDSS takes for "
                "the end of the number. Write a point, or name the value that follows."
            )
        try:
            if verb in ("redirect", "compile"):
                folder = self._folder
                self.run_file(self._find(_argument(rest)), depth + 1)
                self._folder = folder if verb == "redirect" else self._folder
            elif verb == "cd":
                self._change_folder(_argument(rest))
            elif verb in ("buscoords", "latlongcoords"):
                with suppress(FileNotFoundError, DSSException):  # only the map is the poorer
                    self.engine.Text.Command(f'{verb} "{self._copy(_argument(rest), True)}"')
            elif verb == "solve":
                self._set(rest)
                self._solve()
            elif verb == "set":
                self._set(rest)
            elif verb not in _PASSED_OVER:
                if verb == "var":
                    pairs = re.findall(rf"(@\w+)\s*=\s*{_VALUE}", rest)
                    self._variables |= {name.lower(): _bare(value) for name, value in pairs}
                self._note_frequencies(line.lower())
                self.engine.Text.Command(self._with_data_files(line))
        except FileNotFoundError as error:
            raise InputError(
                f"{where}: there is no file {error}. Put it there, or correct that line."
            ) from None
        except (DSSException, UnicodeError) as error:
            raise InputError(
                f"{where}: OpenDSS refused it: {reason(error)} Correct that line."
            ) from None

    def _note_frequencies(self, line: str) -> None:
        for is_base, hz in _FREQUENCY.findall(line) if "freq" in line else ():
            self.names_frequency |= not is_base
            self.data_hz.add(float(hz))

    def _set(self, options: str) -> None:
        self.names_frequency |= bool(_SETS_FREQUENCY.search(options))
        for name, value in _OUTPUT_OPTION.findall(options):
            if name.lower() == "datapath":
                self._change_folder(_bare(value))
        if kept := _OUTPUT_OPTION.sub("", options).strip():
            self.engine.Text.Command(f"set {self._with_data_files(kept)}")

    def _solve(self) -> None:
        """One snapshot, which may set the taps. A year's study would only cost time."""
        if self.engine.Solution.Mode() == 0:
            with suppress(DSSException):
                self.engine.Solution.Solve()

    def _change_folder(self, written: str) -> None:
        with suppress(FileNotFoundError):  # it was a folder on the author's machine
            self._folder = self._find(written)

    def _with_data_files(self, line: str) -> str:
        def replace(match: re.Match[str]) -> str:
            is_text = match[1].lower() not in ("dblfile", "sngfile")
            return f'{match[1]}="{self._copy(_bare(match[2]), is_text)}"'

        return _DATA_FILE.sub(replace, line) if "file" in line.lower() else line

    def _copy(self, written: str, is_text: bool) -> Path:
        path = self._find(written)
        copy = self._scratch / f"data{len(self.files)}"
        self.files.append(path)
        if is_text:
            copy.write_text(_read(path), encoding="utf-8")
        else:
            copy.symlink_to(path.resolve())
        return copy

    def _find(self, written: str) -> Path:
        """In any letter case. A path from another machine is sought by its tail."""
        written = re.sub(r"@\w+", lambda m: self._variables.get(m[0].lower(), m[0]), written)
        parts = [part for part in re.split(r"[\\/]", written) if part]
        tries = [(Path("/") if written.startswith("/") else self._folder, parts)]
        if re.match(r"[a-z]:|[\\/]", written, re.IGNORECASE):
            roots = dict.fromkeys((self._folder, *(path.parent for path in self.files[:1])))
            tries += [(root, parts[k:]) for k in range(1, len(parts)) for root in roots]
        for folder, tail in tries:
            for ending in ("", ".dss") if tail else ():
                if found := _walk(folder, [*tail[:-1], tail[-1] + ending]):
                    return found
        raise FileNotFoundError(f"{written} in {self._folder}")


def reason(error: Exception) -> str:
    return " ".join(str(error).split())[:500].rstrip(".") + "."


def _read(path: Path) -> str:
    try:
        return read_text(path, LIMIT_MB, "strict")
    except UnicodeError:  # Windows' own code page, in which names stay apart
        return re.sub(r"\r\n?", "\n", path.read_bytes().decode("cp1252", "replace"))


def _commands(text: str) -> Iterator[tuple[int, str]]:
    in_block = False
    for number, written in enumerate(text.translate(_PASTED).split("\n"), 1):
        line = written.strip(" \t\x1a")
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            # A comment starts outside quotes.
            code = re.match(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*""", line)
            yield number, code[0].strip() if code and ("!" in line or "//" in line) else line


def _argument(text: str) -> str:
    return _bare(re.sub(r"(?i)^file\s*=\s*", "", text))


def _bare(value: str) -> str:
    quoted = re.match(_VALUE, value) if value[:1] in "\"'([{" else None
    return quoted[0][1:-1].strip() if quoted else value


def _walk(folder: Path, parts: list[str]) -> Path | None:
    try:
        for part in parts:
            if not (folder / part).exists():
                alike = sorted(p.name for p in folder.iterdir() if p.name.lower() == part.lower())
                part = alike[0]
            folder /= part
    except (IndexError, OSError, ValueError):
        return None
    return folder
