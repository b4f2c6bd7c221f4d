"""Mistakes that are hard to see in a TOML file."""

import pytest

from edge_controller.base.errors import InputError
from sim_plant.scenario import parse_scenario
from tests.support.files import write_scenario


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("per_load =\xa04.0", r"invisible character, U\+00A0"),
        ("\u200bper_load = 4.0", r"invisible character, U\+200B"),
        ('per_load = "4.0"', "Write it without quotes"),
    ],
)
def test_the_cause_is_named(tmp_path, line, words):
    path = write_scenario(tmp_path)

    with pytest.raises(InputError, match=words):
        parse_scenario(path.read_text().replace("per_load = 4.0", line), path)
