"""`hil-rig init --example`. `tests/test_install.py` runs it from a wheel."""

import pytest
from click.testing import CliRunner

from hil_rig.cli.main import main
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario


def init(*arguments):
    return CliRunner().invoke(main, ["init", *map(str, arguments)], catch_exceptions=False)


def test_the_example_needs_nothing_outside_its_folder_and_can_be_written_twice(tmp_path):
    (first := tmp_path / "first").mkdir()

    for name in ("scenario.toml", "again.toml"):
        assert init("--example", "--out", first / name).exit_code == 0

    moved = first.rename(tmp_path / "moved")
    for name in ("scenario.toml", "demo.toml"):
        plant = Plant(load_scenario(moved / name))
        assert (len(plant.sites), {path.parent for path in plant.files}) == (24, {moved})


def test_the_same_example_may_be_asked_for_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    init("--example")
    before = {path: path.read_text() for path in tmp_path.iterdir()}
    (tmp_path / "demo.toml").unlink()

    assert init("--example").exit_code == 0
    assert {path: path.read_text() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("mine", "arguments", "named"),
    [
        ("street24.dss", ["--example"], "street24.dss is taken"),
        ("demo.toml", ["--example"], "demo.toml is taken"),
        ("scenario.toml", ["--example"], "exists already"),
        ("other", ["--example", "--out=demo.toml"], "demo.toml is taken"),
        ("other", ["--example", "--out={}/s.toml", "--pv={}/absent.csv"], "absent.csv"),
        ("my.dss", ["--example", "my.dss"], "either"),
        ("other", [], "--example"),
    ],
)
def test_a_refusal_leaves_the_folder_as_it_was(tmp_path, monkeypatch, mine, arguments, named):
    monkeypatch.chdir(tmp_path)
    (tmp_path / mine).write_text("mine")

    result = init(*(word.format(tmp_path) for word in arguments))

    assert (result.exit_code, named in result.stderr) == (2, True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {mine: "mine"}
