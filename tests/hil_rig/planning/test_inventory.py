"""The inventory, as people save it and get it wrong."""

from types import SimpleNamespace

import pytest

from edge_controller.base.errors import InputError
from hil_rig.planning.inventory import read_inventory
from tests.support.files import regulated_lane
from tests.support.plans import HEADER, Plans

SITES = [SimpleNamespace(name=n, controlled=n != "barn") for n in ("h1", "m_ller", "h3", "barn")]
URL = "tcp://192.168.1.20"
CLEAN = f"name,url,unit,nominal_v,timer\nh1,{URL},1,230.5,true\nMüller,{URL},126,240,\n"
MEANT = {
    "h1": {"url": URL, "unit": 1, "nominal_v": 230.5, "timer": True},
    "m_ller": {"url": URL, "unit": 126, "nominal_v": 240},
}
SEMICOLONS = CLEAN.replace(",", ";").replace("230.5", "230,5")


def read(folder, text, encoding="utf-8"):
    (path := folder / "sites.csv").write_bytes(text.encode(encoding))
    return read_inventory(path, SITES)[0]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace("ü", "u\u0308"), "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (SEMICOLONS.replace("240", "240\xa0"), "cp1252"),
        ("sep=;\n" + SEMICOLONS.replace(";1;", ";1.0;").replace("true", "WAHR"), "utf-8"),
        (CLEAN.replace("230.5", '"230,5"').replace("true", "Yes"), "utf-8"),
        (CLEAN.replace("\n", ",,\n,,,,,,\n\n").replace(",", " , "), "utf-8"),
        (CLEAN.replace("name,url,unit,nominal_v", "Site,URL,Unit ID,Nominal (V)"), "utf-8"),
        ("Elm Street\n\n" + CLEAN.replace("h1", "H1").replace("240", "0.24 kV"), "utf-8"),
        (CLEAN.replace("timer\n", "timer,Owner\n,,,V,,\n") + "Total,,,,,2\n", "utf-8"),
    ],
)
def test_it_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    found = read(tmp_path, text, encoding)

    assert found == MEANT
    assert type(found["h1"]["unit"]) is int


@pytest.mark.parametrize(
    ("key", "cell", "value"),
    [
        ("w_max", "7,6 kW", 7600),
        ("va_max", "12.000,5", 12000.5),
        ("phases", "a, b", ["A", "B"]),
        ("command_sign", "\u22121", -1),
        ("voltage", "Line-to-Line", "line-to-line"),
        ("displace_var_mode", "no", False),
    ],
)
def test_any_key_of_an_inverter_can_be_a_column(tmp_path, key, cell, value):
    assert read(tmp_path, f"name;url;nominal_v;{key}\nh1;{URL};230;{cell}\n")["h1"][key] == value


@pytest.mark.parametrize(
    ("text", "phrases"),
    [
        (f"{HEADER}h11,{URL},1,230", ["row 2", "name is 'h11'", "such as h1"]),
        (f"{HEADER}barn,{URL},1,230", ["row 2", "pv.controlled"]),
        (f"{HEADER}h1,{URL},1,230\n\nH1,{URL},2,230", ["row 4", "as in row 2"]),
        (f"{HEADER},{URL},1,230", ["row 2", "name", "each row needs one"]),
        (f"{HEADER}h1,,1,230", ["row 2", "url is missing"]),
        (f"{HEADER}h1,192.168.1.20,1,230", ["row 2", "url", "tcp://"]),
        (f"{HEADER}h1,{URL},1.5,230\nh3,{URL},1,1", ["row 2: unit is 1.5", "row 3: nominal_v"]),
        (f"{HEADER}h1,{URL},1,230,5", ["row 2", "more cells"]),
        (f"{HEADER}h1,{URL},1,230 kW", ["row 2", "nominal_v", "not a number"]),
        (f"{HEADER}h1,tcp://8.1.1.1,1,230\nh3,tcp://8.1.1.1:502,,230", ["row 3", "of row 2"]),
        (f"name;url;nominal_v;w_max\nh1;{URL};230;12.000", ["row 2", "w_max", "thousands"]),
        (f"name,url,nominal_v,timer\nh1,{URL},230,maybe", ["row 2", "timer", "yes or no"]),
        ("name,url,nominal_v,untit\n", ["row 1", "'untit' meant as unit"]),
        ("name,url,unit\n", ["row 1", "no column nominal_v"]),
        ("name,url,URL,nominal_v\n", ["two columns are url"]),
        (HEADER, ["no inverter"]),
        ("", ["needs a header"]),
    ],
)
def test_a_mistake_is_named_with_its_row_and_column(tmp_path, text, phrases):
    with pytest.raises(InputError) as raised:
        read(tmp_path, text)

    assert [p for p in ["sites.csv", *phrases] if p not in str(raised.value)] == []


def test_nothing_is_written_for_a_bad_inventory(tmp_path):
    plans = Plans(tmp_path)

    assert "row 3" in plans.first(rows=["h1", "h9"], status=2)
    assert not plans.out.exists()


@pytest.mark.parametrize("law", ["neighbour", "dual-ascent"])
def test_an_inverter_with_no_row_is_planned_as_having_no_gateway(tmp_path, law):
    plans = Plans(tmp_path)
    (tmp_path / "chosen").mkdir()
    chosen = Plans(tmp_path / "chosen", pv={"controlled": ["h1", "h3"]})
    chosen.first(rows=(), law=law)

    said = plans.first(rows=["h1", "h3"], law=law)

    assert "no gateway: h2." in said
    assert "sim-plant" not in said
    assert sorted(plans.files("h?.toml")) == ["h1.toml", "h3.toml"]
    assert plans.site("h1")["plan"] == chosen.site("h1")["plan"]
    assert plans.site("h1")["inverter"][0]["url"] == "tcp://10.0.0.9"


def test_a_device_that_still_points_at_the_simulator_is_named_until_it_is_edited(tmp_path):
    plans = Plans(tmp_path, feeder=regulated_lane(tmp_path, branches=0))
    note = "The tap_changer points at sim-plant serve"

    assert note in plans.first(rows=["a0h1", "a0h2"], law="coordinated")
    assert note in plans.again()
    plans.edit("coordinator.toml", "tcp://127.0.0.1:5022", "tcp://10.0.0.3")
    assert note not in plans.again()
