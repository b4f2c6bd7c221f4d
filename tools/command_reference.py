"""Writes the command reference from the commands themselves: python -m tools.command_reference"""

import inspect
import pkgutil
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

import click

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/reference/commands.md"
_HEAD = """\
<!-- Written by python -m tools.command_reference. Edit the commands' help, not this page. -->

# Commands

Each command takes `--help`, and each program `--version`.
Exit status 0 means done, 1 failed, and 2 bad input."""
# What click appends to an option's help, such as "  [default: 5; 1<=x<=600]".
_EXTRAS = re.compile(r"  \[([^\[\]]*)\]")


def programs() -> dict[str, click.Group]:
    """Those that the package installs, by name."""
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    return {name: pkgutil.resolve_name(target) for name, target in sorted(scripts.items())}


def contexts() -> Iterator[click.Context]:
    """One for each program, followed by one for each of its commands."""
    for name, group in programs().items():
        parent = click.Context(group, info_name=name, **group.context_settings)
        yield parent
        for command_name in group.list_commands(parent):
            command = group.get_command(parent, command_name)
            assert command is not None
            yield click.Context(command, parent, command_name)


def page() -> str:
    return "\n\n".join([_HEAD, *(part for each in contexts() for part in _section(each))]) + "\n"


def _section(context: click.Context) -> Iterator[str]:
    command = context.command
    yield f"{'###' if context.parent else '##'} `{context.command_path}`"
    if context.parent:
        yield "    " + " ".join([context.command_path, *command.collect_usage_pieces(context)])
    for paragraph in inspect.cleandoc(command.help or "").split("\n\n"):
        verbatim = paragraph.removeprefix("\b\n")
        yield _prose(paragraph) if verbatim == paragraph else f"```\n{verbatim}\n```"
    options = [option for option in command.params if isinstance(option, click.Option)]
    records = filter(None, (option.get_help_record(context) for option in options))
    if context.parent and (rows := [_row(*record) for record in records]):
        yield "\n".join(["| Option | Meaning | Default and range |", "|---|---|---|", *rows])


def _row(option: str, text: str) -> str:
    meaning, extras = _EXTRAS.sub("", text), "; ".join(_EXTRAS.findall(text))
    if choices := re.fullmatch(r"(\S+) \[(.{40,})\]", option):  # too wide for the first column
        option = f"{choices[1]} NAME"
        meaning += f" One of {', '.join(f'`{name}`' for name in choices[2].split('|'))}."
    option = option.removesuffix(" RANGE")
    extras = extras.replace("default: ", "").replace("<=", " ≤ ").replace(">=", " ≥ ")
    cells = (f"`{option}`", _prose(meaning), _prose(extras))
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _prose(text: str) -> str:
    """Flags and URLs are set as code, or Markdown would make dashes and links of them."""
    return re.sub(r"--[a-z][a-z-]*|[a-z+]+://[^\s,]*[^\s,.]", r"`\g<0>`", text)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
