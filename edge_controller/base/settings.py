"""Load a TOML file into pydantic tables, and explain each mistake in a sentence.

A field's `description` says what to write there. It becomes the fix in the message.
"""

import difflib
import json
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    field_validator,
)
from pydantic_core import ErrorDetails

from edge_controller.base.errors import InputError
from edge_controller.base.textfile import read_text

LIMIT_MB = 10
_MOST_MISTAKES = 20


class Table(BaseModel):
    """A TOML table with no unknown keys, no NaN and no silent conversions."""

    # Deferred, since a gateway loads few of the tables, and each validator takes memory.
    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _readable(cls, value: object) -> object:
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, str) and "\ufffd" in item:
                raise ValueError("has characters from a legacy code page: save the file as UTF-8")
        return value


TableT = TypeVar("TableT", bound=BaseModel)


def beside_the_file(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value:
        raise ValueError("must be a path in quotes")
    if re.search(r"[\x00-\x1f]", value):
        raise ValueError("a backslash in double quotes starts an escape: use forward slashes")
    folder: Path = info.context["folder"] if info.context else Path()
    return folder / value.replace("\\", "/")


RelativePath = Annotated[Path, BeforeValidator(beside_the_file)]


def load(path: Path, root: type[TableT], **context: object) -> TableT:
    """Read and check a whole file. Raises InputError, with a line for each mistake."""
    return parse(read_text(path, LIMIT_MB), path, root, **context)


def parse(text: str, path: Path, root: type[TableT], **context: object) -> TableT:
    return check(document_of(text, path), path, root, **context)


def document_of(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {_explain_syntax(error, text)}") from None


def check(data: object, source: Path | str, root: type[TableT], **context: object) -> TableT:
    """`source` is the file, or else a name for messages. The validators get `context`."""
    try:
        return root.model_validate(data, context={"folder": Path(source).parent} | context)
    except ValidationError as error:
        # An unknown key comes first, since it is often why another is missing.
        mistakes = sorted(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        lines = [f"{source}: {_explain(found, root)}" for found in mistakes[:_MOST_MISTAKES]]
        raise InputError("\n".join(lines)) from None


def _explain_syntax(error: Exception, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    lines = text.rstrip("\n").split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
    line = re.sub(r"(?i)(pass(?:word|wd)?\W*[=:]).*", r"\1 ***", line)
    if hidden := re.search("[\xa0\u2000-\u200f\u202f\u3000\ufeff]", line):
        fix = (
            f"It has an invisible character, U+{ord(hidden[0]):04X}, as pasted text may. Retype it."
        )
    elif "\\" in line:
        fix = "Write paths with forward slashes."
    elif re.search(r"twice|overwrite", str(error)):
        fix = "Keep one of the two."
    else:
        fix = 'Write key = value, with text in "straight quotes" and decimals with a point.'
    return f"not valid TOML: {error}, in {_shown(line.strip())}. {fix}"


def _explain(mistake: ErrorDetails, root: type[BaseModel]) -> str:
    place, kind = mistake["loc"], mistake["type"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)[1:]
    reason = mistake["msg"].removeprefix("Value error, ")
    if not place or (kind == "value_error" and isinstance(mistake["input"], dict)):
        # A check across keys words its own sentence.
        return f"{key}: {reason}" if key else reason

    *outer, name = [part for part in place if isinstance(part, str)]
    table = root
    for part in outer:
        if part in table.model_fields:  # or else it is a key of the user's own
            table = _inner_table(table.model_fields[part].annotation) or table
    if kind == "extra_forbidden":
        return f"{_shown(key)[1:-1]} is not a known key. {_suggest(name, table, root)}"

    field = table.model_fields.get(name) or next(iter(table.model_fields.values()))
    fix = f"Give {field.description}." if field.description else f"Write it as a [{name}] table."
    if kind == "missing":
        return f"{key} is missing. {fix}"
    if kind in ("model_type", "list_type"):
        return f"{key} has the wrong form. {fix}"
    if kind in ("int_type", "float_type", "bool_type") and _is_quoted(mistake["input"]):
        fix = f"Write it without quotes. {fix}"
    reason = re.sub(r"^\w+ should", "must", reason)
    if reason.startswith(("must", "has")):
        reason = f"it {reason}"
    return f"{key} is {_shown(mistake['input'])}, but {reason}. {fix}"


def _is_quoted(value: object) -> bool:
    """A number or a truth that was written as text."""
    return isinstance(value, str) and bool(re.fullmatch(r"-?\d+(\.\d+)?|true|false", value))


def _suggest(name: str, table: type[BaseModel], root: type[BaseModel]) -> str:
    for section, field in root.model_fields.items():
        inner = _inner_table(field.annotation)
        if inner and name in inner.model_fields:
            return f"It belongs under [{section}]."
    if near := difflib.get_close_matches(name.lower(), table.model_fields, n=1):
        return f"Did you mean {near[0]}?"
    return f"Remove it, or use one of: {', '.join(table.model_fields)}."


def _inner_table(annotation: Any) -> type[BaseModel] | None:
    if get_origin(annotation) is None and isinstance(annotation, type):
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(_inner_table, get_args(annotation))), None)


def _shown(value: object) -> str:
    """A value as the user wrote it, short, and with no password or control character."""
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
    text = re.sub(r"(?<=://)\S*@", "***@", text)
    return text if len(text) <= 120 else f"{text[:116]}...{text[-1]}"
