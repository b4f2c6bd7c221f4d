"""Profiles as people save them."""

import logging
from datetime import date, datetime, timedelta

import pytest

from edge_controller.base.errors import InputError
from edge_controller.base.tables import profile as profiles
from edge_controller.base.tables.profile import Profile
from sim_plant.profiles.reader import read_profile

NOON = datetime(2024, 6, 21, 12)
CLEAN = {43200: 0.25, 43260: 0.5, 43320: 0.75, 43380: 1.0}


def read(folder, content, kind="pv", day=None, **keys):
    path = folder / "sun.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_profile(Profile.model_construct(file=path, **keys), kind, day)


def table(header, row, end="\n"):
    """The clean profile. A row can use its time `t`, seconds `s`, per unit `v` and watts `w`."""
    cells = [
        {"t": NOON + timedelta(seconds=s - 43200), "s": s, "v": v, "w": 4600 * v}
        for s, v in CLEAN.items()
    ]
    return end.join([*header, *(row(**values) for values in cells), ""])


def comma(number):
    return str(number).replace(".", ",")


PLAIN = table(["time_s,value"], lambda s, v, **_: f"{s},{v}")
GERMAN = table(
    ["Anlage Süd – Export", "", "Datum;Uhrzeit;Leistung [kW]"],  # noqa: RUF001
    lambda t, w, **_: f"{t:%d.%m.%Y;%H:%M};{comma(w / 1000)}",
    "\r\n",
)
SAVED = {
    "plain": PLAIN,
    "no header": table([], lambda s, v, **_: f"{s},{v}"),
    "Excel's UTF-8": "\ufeff" + PLAIN.replace("\n", "\r\n") + ",\r\n",
    "old Mac": PLAIN.replace("\n", "\r"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "German, in Windows' code page": GERMAN.encode("cp1252"),
    "declared separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "quoted decimal commas": table(["time_s,value"], lambda s, v, **_: f'{s},"{comma(v)}"'),
    "ISO with a zone": table(["timestamp,pv"], lambda t, v, **_: f"{t.isoformat()}+02:00,{v}"),
    "American": table(["Time,Power (W)"], lambda t, w, **_: f'{t:%m/%d/%Y %I:%M %p},"{w:,.1f}"'),
    "Unix time": table(["time,value"], lambda s, v, **_: f"{1718928000 + s},{v}"),
    "minutes": table(["time_min,value"], lambda s, v, **_: f"{s / 60},{v}"),
    "per cent": table(["time,pv"], lambda t, v, **_: f"{t:%H:%M:%S},{100 * v}%"),
    "units in a second row": table(["time,ac power", "s,kW"], lambda s, w, **_: f"{s},{w / 1e3}"),
    "columns swapped": table(["Value,Note,Time_s"], lambda s, v, **_: f"{v},x,{s}"),
    "beside a load": table(["time,load_kw,pv_kw"], lambda t, v, **_: f"{t},3,{7 * v}"),
    "newest first": "time_s,value\n" + "\n".join(PLAIN.splitlines()[:0:-1]),
    "a row twice": PLAIN + "43380,1.0\n",
    "a missing row": PLAIN.replace("43260,0.5\n", ""),
    "an empty cell": PLAIN.replace("0.5", "").replace("0.75", "NaN"),
    "a footer": PLAIN + "Total,2.5\n",
}


@pytest.mark.parametrize("how", SAVED)
def test_it_gives_the_same_as_a_clean_file(tmp_path, how):
    series = read(tmp_path, SAVED[how])

    assert {time_s: series.sun_at(time_s) for time_s in CLEAN} == pytest.approx(CLEAN)
    assert (series.sun_at(43230), series.sun_at(43381)) == pytest.approx((0.375, 0))


TWO_DAYS = "time,pv\n{0} 11:00,0.2\n{0} 12:00,0.4\n{1} 11:00,0.6\n{1} 12:00,0.8\n"


@pytest.mark.parametrize(
    ("content", "named", "answer", "value"),
    [
        ("time_s,east,west\n0,0.1,0.2\n86400,0.1,0.2\n", "'east', 'west'", {"column": "West"}, 0.2),
        ("time_s;value\n0;1,000\n86400;1,000\n", "1,000 is ambiguous", {"decimal": ","}, 1),
        ("value\n0.5\n0.5\n", "no column of times", {"step_s": 86400}, 0.5),
        (
            TWO_DAYS.format("03/04/2024", "05/04/2024"),
            "03/04/2024 is ambiguous",
            {"dates": "day-first", "day": date(2024, 4, 5)},
            0.8,
        ),
        (
            TWO_DAYS.format("2024-06-20", "2024-06-22"),
            "such as date = 2024-06-22",
            {"day": date(2024, 6, 20)},
            0.4,
        ),
    ],
)
def test_an_ambiguity_is_named_and_a_key_settles_it(tmp_path, content, named, answer, value):
    with pytest.raises(InputError, match=named):
        read(tmp_path, content)

    assert read(tmp_path, content, **answer).at(43200) == pytest.approx(value)


def test_small_times_with_no_unit_are_not_guessed_at(tmp_path):
    with pytest.raises(InputError, match="seconds, minutes or hours"):
        read(tmp_path, "time,value\n10,0.5\n11,0.6\n12,1\n")


@pytest.mark.parametrize("row", ["10,abc", "10,950", "10,-1", "0,0.5", "10,0,5", "soon,1"])
def test_a_bad_row_is_named(tmp_path, row):
    with pytest.raises(InputError, match=r"sun\.csv, row 3"):
        read(tmp_path, f"time_s,value\n0,1\n{row}\n20,1\n")


def test_a_long_gap_is_bridged_with_a_warning(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        series = read(tmp_path, PLAIN + "50580,0\n")

    assert series.at(46980) == pytest.approx(0.5)
    assert "row 5: a gap of 120 minutes" in caplog.text


def test_kilowatts_are_in_per_unit_of_the_whole_files_peak_unless_one_is_given(tmp_path):
    content = TWO_DAYS.format("2024-06-20", "2024-06-22").replace("pv", "pv_kw")
    day = date(2024, 6, 20)

    assert read(tmp_path, content, day=day).at(43200) == pytest.approx(0.5)
    assert read(tmp_path, content, day=day, peak=2.0).at(43200) == pytest.approx(0.2)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate((profiles.LIMIT_MB + 500) << 20)  # sparse

    with pytest.raises(InputError, match=str(profiles.LIMIT_MB)):
        read_profile(Profile.model_construct(file=path), "pv")


@pytest.mark.parametrize("content", [b"", b"PK\3\4\0\0", b"time_s,value\n", b"a,b\nc,d\n"])
def test_what_is_no_profile_is_refused(tmp_path, content):
    with pytest.raises(InputError, match=r"sun\.csv"):
        read(tmp_path, content)


def test_a_spreadsheets_day_numbers_are_not_taken_for_seconds(tmp_path):
    series = read(tmp_path, "time,value\n45464.5,0.5\n45464.51,0.6\n45464.52,1\n")

    assert series.times_s == [43200, 44064, 44928]


@pytest.mark.parametrize(("day", "value"), [(20, 0.1), (21, 1.0)])
def test_two_noons_are_two_days(tmp_path, day, value):
    rows = [f"2024-06-{d} {h}:00,{pu}" for d, pu in ((20, 0.1), (21, 1)) for h in (11, 13)]

    series = read(tmp_path, "\n".join(["time,value", *rows]), day=date(2024, 6, day))

    assert series.at(43200) == value
