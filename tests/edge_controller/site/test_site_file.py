"""`check`: each mistake is named with its file, its key and its fix."""

import pytest
from click.testing import CliRunner

from edge_controller.cli.main import main
from edge_controller.site.loading import load_sites

SITE = """\
[control]
law = "neighbour"  # café
period_s = 1.0
v_min_pu = 0.95
v_max_pu = 1.05
mode = "control"
revert_s = 60

[[inverter]]
name = "roof"
url = "tcp://127.0.0.1:5020"
unit = 1
nominal_v = 240
response_s = 5

[site]
name = "house-7"

[peers]
url = "mqtt://127.0.0.1:1883"
group = "elm-street-a"

[status]
listen = "127.0.0.1:8080"

[history]
path = "history.db"
"""


def check(tmp_path, content):
    path = tmp_path / "house.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return CliRunner().invoke(main, ["check", str(path)], catch_exceptions=False)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_saved_on_windows_means_the_same(tmp_path, encoding, newline):
    assert check(tmp_path, SITE).exit_code == 0
    [clean] = load_sites([tmp_path / "house.toml"])

    assert check(tmp_path, SITE.replace("\n", newline).encode(encoding)).exit_code == 0

    assert load_sites([tmp_path / "house.toml"]) == [clean]


@pytest.mark.parametrize(
    ("right", "wrong", "phrases"),
    [
        ("period_s", "perod_s", ["control.perod_s", "Did you mean period_s?"]),
        ("[control]", "[contrl]", ["contrl", "Did you mean control?"]),
        ("unit = 1", "revert_s = 9", ["inverter[1].revert_s", "under [control]"]),
        ("period_s = 1.0", "period_s = nan", ["control.period_s", "finite"]),
        ("period_s = 1.0", "period_s = 0", ["control.period_s", "0.02 to 60"]),
        ("period_s = 1.0", 'period_s = "1"', ["control.period_s", "number"]),
        ("period_s = 1.0", "period_s = true", ["control.period_s", "number"]),
        ("period_s = 1.0", "period_s = 1,0", ["not valid TOML", "period_s = 1,0", "point"]),
        ("period_s = 1.0", "period_s = 30", ["revert_s", "90 or more"]),
        ("v_max_pu = 1.05", "v_max_pu = 253", ["control.v_max_pu", "per unit, not volts"]),
        ("v_min_pu = 0.95", "v_min_pu = 1.06", ["v_min_pu", "v_max_pu", "Swap"]),
        ('"control"', '"on"', ["control.mode", '"shadow"']),
        ('"neighbour"', '"neighbor"', ["control.law", '"neighbour"']),
        ("nominal_v = 240", "", ["inverter[1].nominal_v is missing", "volts"]),
        ("nominal_v = 240", "nominal_v = 1.0", ["inverter[1].nominal_v", "volts"]),
        ("[[inverter]]", "[inverter]", ["inverter", "double brackets"]),
        ("tcp://127.0.0.1:5020", "127.0.0.1", ["inverter[1].url", "tcp://"]),
        ("5020", "99999", ["inverter[1].url", "1 to 65535"]),
        ("tcp://127.0.0.1:5020", "rtu://dev/ttyUSB0", ["inverter[1].url", "three slashes"]),
        ("tcp://127.0.0.1:5020", "rtu:///dev/x?buad=1", ["inverter[1].url", "baud"]),
        ("unit = 1", 'profile = "smma"', ["inverter[1].profile", "sma"]),
        ("unit = 1", "command_sign = 0", ["inverter[1].command_sign", "-1"]),
        ("elm-street-a", "elm/#", ["peers.group", "letters"]),
        ('[site]\nname = "house-7"', "", ["[site]", "Add it"]),
    ],
)
def test_a_mistake_is_explained(tmp_path, right, wrong, phrases):
    result = check(tmp_path, SITE.replace(right, wrong))

    assert result.exit_code == 2
    assert [p for p in ["house.toml", *phrases] if p not in result.stderr] == []


@pytest.mark.parametrize(
    "content",
    [b"", b"\0" * 99, b"\x89PNG\r\n\x1a\n", b"a=" + b"[" * 9999, b"#" * 10_000_001],
    ids=len,
)
def test_a_file_that_is_no_site_file_is_refused(tmp_path, content):
    assert check(tmp_path, content).exit_code == 2


def test_a_password_in_a_url_is_not_repeated(tmp_path):
    result = check(tmp_path, SITE.replace("mqtt://", "mqtt://me:hunter2@"))

    assert result.exit_code == 2
    assert "hunter2" not in result.output


def test_two_files_cannot_name_one_inverter(tmp_path):
    paths = [tmp_path / "a.toml", tmp_path / "b.toml"]
    for path in paths:
        path.write_text(SITE.replace("house-7", path.stem))

    result = CliRunner().invoke(main, ["run", *map(str, paths)])

    assert result.exit_code == 2
    assert "list each device once" in result.stderr


@pytest.mark.parametrize(
    ("count", "baud", "warns"), [(2, 9600, False), (8, 9600, True), (4, 115200, False)]
)
def test_it_warns_when_the_bus_cannot_carry_the_period(tmp_path, count, baud, warns):
    table = (
        '[[inverter]]\nname = "{0}"\nunit = {0}\nnominal_v = 230\nurl = "rtu:///dev/x?baud={1}"\n'
    )
    tables = [table.format(unit, baud) for unit in range(1, count + 1)]

    result = check(tmp_path, '[control]\nmode = "control"\n' + "".join(tables))

    assert result.exit_code == 0
    assert ("cannot carry the period" in result.stderr) == warns
