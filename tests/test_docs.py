"""The manual's links and index, the command reference, and the commands' own help."""

import re

import click
import pytest
from click.testing import CliRunner

from tests.support.files import ROOT
from tools import alarm_reference, command_reference

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.S | re.M)


def links(page):
    """The relative ones, each as a file and an anchor."""
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for path, anchor in re.findall(r"\]\((?![a-z]+:)([^)#]*)#?([^)]*)\)", text):
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = [
        f"{page.relative_to(ROOT)}: {target}#{anchor}"
        for page in (README, *PAGES)
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]

    assert not broken, "\n".join(broken)


def test_the_readme_lists_every_page():
    _, index = README.read_text(encoding="utf-8").split("## Documentation")

    assert {ROOT / path for path in re.findall(r"\]\((docs/.*?\.md)\)", index)} == set(PAGES)


def test_every_page_that_the_code_names_is_there():
    folders = ("benchmarks", "edge_controller", "hil_rig", "sim_plant", "sunspec_maps", "tests")
    missing = [
        f"{source.relative_to(ROOT)}: {path}"
        for folder in folders
        for source in (ROOT / folder).rglob("*.py")
        for path in re.findall(r"\bdocs/[\w/-]+(?:\.md|/)", source.read_text(encoding="utf-8"))
        if not (ROOT / path).exists()
    ]

    assert not missing, "\n".join(missing)


@pytest.mark.parametrize("tool", [alarm_reference, command_reference])
def test_a_generated_page_is_fresh(tool):
    assert tool.PAGE.read_text(encoding="utf-8") == tool.page(), f"Run: python -m {tool.__name__}"


@pytest.mark.parametrize("name", command_reference.programs())
def test_each_summary_is_a_whole_sentence_on_a_terminal_of_80_columns(name):
    program = command_reference.programs()[name]
    # click leaves two of the terminal's columns free.
    shown = CliRunner().invoke(program, ["--help"], terminal_width=78).output

    summaries = shown.split("Commands:\n")[1].splitlines()

    assert len(summaries) == len(program.list_commands(click.Context(program)))
    assert [line for line in summaries if not re.search(r"\w\.$", line)] == []


def test_every_option_has_help():
    bare = [
        f"{context.command_path} {option.opts[0]}"
        for context in command_reference.contexts()
        for option in context.command.params
        if isinstance(option, click.Option) and not option.help
    ]

    assert bare == []
