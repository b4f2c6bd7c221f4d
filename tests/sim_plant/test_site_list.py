"""The list of inverters, as spreadsheets save it."""

import openpyxl
import pytest

from edge_controller.base.errors import InputError
from sim_plant.site_list import read_site_list


def sizes(path):
    return [(listed.place, listed.kva, listed.controlled) for listed in read_site_list(path)]


@pytest.mark.parametrize(
    "content",
    [
        "bus,kva,controlled\nb1,4600 W,yes\nb2,0.25 MVA,no\n",
        "bus,kva,controlled\n,-,\nb1,4.6 kVA,1.0\nb2,250,0.0\n",
        "Bus;kVA;Controlled\r\nb1;4,6;WAHR\r\nb2;250;FALSCH\r\n",
    ],
)
def test_a_list_gives_the_sizes_of_its_clean_twin(tmp_path, content):
    (path := tmp_path / "sites.csv").write_text(content)

    assert sizes(path) == [("b1", pytest.approx(4.6), True), ("b2", 250, False)]


def test_a_list_may_be_a_workbook(tmp_path):
    workbook = openpyxl.Workbook()
    for row in [("bus", "kva", "controlled"), ("b1", 4.6, True), (12, 250, False)]:
        workbook.active.append(row)
    workbook.save(tmp_path / "sites.xlsx")

    assert sizes(tmp_path / "sites.xlsx") == [("b1", 4.6, True), ("12", 250, False)]


def test_an_energy_is_no_size(tmp_path):
    (path := tmp_path / "sites.csv").write_text("bus,kva\nb1,13.5 kWh\n")

    with pytest.raises(InputError, match="row 2: kva must be"):
        read_site_list(path)
