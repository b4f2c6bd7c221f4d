"""What the probe found goes into a site file, and nothing else in it changes."""

import tomllib

import pytest

from edge_controller.base.errors import InputError
from edge_controller.cli.probe_report import Findings, as_text
from edge_controller.cli.site_edit import check_writable, write_findings
from edge_controller.cli.step_response import Timing
from edge_controller.site.loading import load_sites

BEFORE = """\
# Müller's barn
[[inverter]]
name = "east"
url = "tcp://127.0.0.1:1"
nominal_v = 240
response_s = 2.3  # as planned

# [meter]
# url = "tcp://127.0.0.1:3"

[[inverter]]
name = "west"
url = "tcp://127.0.0.1:2"
nominal_v = 240

[control]
mode = 'shadow'
"""
AFTER = BEFORE.replace(
    "2.3  # as planned\n", "0.5  # as planned\ncommand_sign = -1\ntimer = true\n"
)
TIMING = Timing(dead_time_s=0.1, lag_s=0.2, response_s=0.41)
EAST = Findings("east", command_sign=-1, timing=TIMING, timer_works=True)
WEST = Findings("west", failure="it does not obey.", timing=TIMING)


@pytest.mark.parametrize(
    ("mark", "encoding", "newline"),
    [
        ("", "utf-8", "\n"),
        ("\ufeff", "utf-8", "\r\n"),
        ("", "cp1252", "\r\n"),
        ("\ufeff", "utf-16-le", "\r\n"),
        ("\ufeff", "utf-16-be", "\n"),
        ("", "utf-16-le", "\n"),
    ],
)
def test_only_the_values_change_however_often(tmp_path, mark, encoding, newline):
    def saved(text):
        return (mark + text.replace("\n", newline)).encode(encoding)

    path, link = tmp_path / "real.toml", tmp_path / "site.toml"
    path.write_bytes(saved(BEFORE))
    path.chmod(0o640)
    link.symlink_to(path)

    for _ in range(2):
        assert '"east" into' in write_findings(link, [EAST, WEST])
        assert path.read_bytes() == saved(AFTER)
    assert (path.stat().st_mode & 0o777, link.is_symlink()) == (0o640, True)
    assert load_sites([link])[0].inverter[0].command_sign == -1


@pytest.mark.parametrize(
    "text",
    [
        'inverter = [{ name = "east", url = "tcp://127.0.0.1:1", nominal_v = 240 }]',
        '[[inverter]]\nname = "east"\nurl = "tcp://127.0.0.1:1"\n"response_s" = 9\nnominal_v = 240',
        '[[inverter]]\nname = "east"\nurl = "tcp://127.0.0.1:1"\nnominal_v = 240\n# the end',
    ],
)
def test_any_layout_will_do(tmp_path, text):
    (path := tmp_path / "site.toml").write_text(text)

    write_findings(path, [EAST])

    measured = {"response_s": 0.5, "command_sign": -1, "timer": True}
    assert tomllib.loads(path.read_text()) == {
        "inverter": [tomllib.loads(text)["inverter"][0] | measured]
    }


def test_a_file_that_could_not_be_written_is_refused_before_the_probe(tmp_path):
    with pytest.raises(InputError, match="cannot write"):
        check_writable(tmp_path)


def test_the_report_offers_no_lines_to_paste():
    assert not [line for line in as_text(EAST).splitlines() if line.startswith("response_s")]
