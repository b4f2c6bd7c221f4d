"""A user's register map: the manual's example on a made-up device, and mistakes in it."""

import re

import pytest
from click.testing import CliRunner

from edge_controller.cli.main import main
from edge_controller.site.loading import load_sites
from sunspec_maps import makers
from tests.support.bench import daemon
from tests.support.devices import Recorded, served
from tests.support.files import ROOT, write_toml
from tests.support.processes import until

PAGE = (ROOT / "docs/reference/maps.md").read_text(encoding="utf-8")
EXAMPLE = re.search(r'```toml\n(name = "acme".*?)```', PAGE, re.S)[1]


class Flickering(Recorded):
    def read(self, address, count):
        self.registers[200] ^= address == 200  # or its reading would be taken for frozen
        return super().read(address, count)


def acme(name=b"ACME 5K\0"):
    """5 kW, at 260 V. It refuses every address between its registers."""
    text = [int.from_bytes(name[k : k + 2]) for k in range(0, 8, 2)]
    runs = {100: [*text, 0, 5000], 200: [2600, 0, 4800, 0, 0], 300: [1000, 0]}
    return Flickering(
        {at: word for start, run in runs.items() for at, word in enumerate(run, start)}
    )


def site_with(folder, text, url="tcp://127.0.0.1:1", encoding="utf-8", **keys):
    (folder / "acme.toml").write_text(text, encoding=encoding)
    table = {"name": "roof", "url": url, "nominal_v": 240, "response_s": 0.2, "map": "acme.toml"}
    control = {"mode": "control", "period_s": 0.1}
    return write_toml(folder / "site.toml", {"control": control, "inverter": [table | keys]})


async def test_the_example_is_steered_and_released(tmp_path):
    device = acme()
    async with served(device) as url:
        site = site_with(tmp_path, EXAMPLE, url, max_writes_per_day=20000, command_sign=1)
        async with daemon(site):
            await until(lambda: device.registers[301] > 0x8000)  # it absorbs

    assert {address for address, _ in device.writes} <= {300, 301}
    assert (device.registers[300], device.registers[301]) == (1000, 0)


async def test_another_device_is_not_taken_for_it(tmp_path, caplog):
    device = acme(b"OTHER\0\0\0")
    async with (
        served(device) as url,
        daemon(site_with(tmp_path, EXAMPLE, url, max_writes_per_day=20)),
    ):
        await until(lambda: "its map recognises" in caplog.text)

    assert device.writes == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_it_may_be_saved_on_windows(tmp_path, encoding):
    (clean,) = load_sites([site_with(tmp_path, EXAMPLE)])
    (saved,) = load_sites([site_with(tmp_path, EXAMPLE.replace("\n", "\r\n"), encoding=encoding)])

    assert saved.inverter == clean.inverter


def test_pasted_text_comes_out_plain(tmp_path):
    pasted = EXAMPLE.replace('"Acme"', '"Acme\xa0Solar\\u001b\\n"')

    (site,) = load_sites([site_with(tmp_path, pasted)])

    assert site.inverter[0].register_map.manufacturer == "Acme Solar"


def test_a_reload_sees_an_edit_of_the_map(tmp_path):
    (before,) = load_sites([site_with(tmp_path, EXAMPLE)])
    (after,) = load_sites([site_with(tmp_path, EXAMPLE.replace("300", "310"))])

    assert after.inverter != before.inverter


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"u16", kept = "stored"', '"u16"', 'kept = "stored"'),
        ('to = "cap"', 'to = "limit"', "'limit', which is not in [registers]"),
        ("address = 301", "address = 300", "one address twice"),
        ("address = 200", "address = 400201", "registers.volts.address is 400201"),
        ("address = 200", "adress = 200", "Did you mean address?"),
        ('model = "ACME"', "", "needs [recognise]"),
        ('model = "ACME"', "model = [1]", "for a number"),
        ('model = "ACME"', "w_max = [[9, 1]]", "low to high"),
        ('301, type = "i16"', '301, type = "u16"', "unsigned"),
        ("scale = 0.1", "scale = 0", "scale is 0"),
        ('word_order = "high-first"', "", "word_order is missing"),
        ("[cap]", "[cap", "not valid TOML"),
    ],
)
def test_a_mistake_names_the_file_and_the_fix(tmp_path, old, new, words):
    site = site_with(tmp_path, EXAMPLE.replace(old, new))

    result = CliRunner().invoke(main, ["check", str(site)])

    assert (result.exit_code, "acme.toml" in result.output) == (2, True)
    assert words in result.output


@pytest.mark.parametrize("keys", [{}, {"max_writes_per_day": 3}])
def test_check_says_that_it_is_only_read_without_a_budget(tmp_path, keys):
    result = CliRunner().invoke(main, ["check", str(site_with(tmp_path, EXAMPLE, **keys))])

    assert (result.exit_code, '"roof" is only read' in result.output) == (0, True)


def test_only_solaredge_is_steered_without_a_budget():
    assert [name for name in makers.NAMES if not makers.built_in(name).wears] == ["solaredge"]
