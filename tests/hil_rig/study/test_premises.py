"""What a study says that it rests on."""

from hil_rig.study.premises import doubts, premises
from tests.support.files import make_plant


def test_the_base_and_the_limits_are_given_in_volts(tmp_path):
    said = " ".join(premises(make_plant(tmp_path, houses=2)))

    assert all(words in said for words in ("240 V", "228.0 to 252.0 V", "60 Hz"))


def test_a_feeder_out_of_limits_with_no_solar_is_doubted(tmp_path):
    assert doubts(make_plant(tmp_path, source_pu=1.04)) == []
    assert "out of limits" in doubts(make_plant(tmp_path, source_pu=1.06))[0]
