"""One long file of many meters, as people save it, and the loads that it drives."""

import random
from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pytest

from edge_controller.base.errors import InputError
from hil_rig.study.advice.levels import levels_of
from hil_rig.study.kept import Kept
from sim_plant import weather
from sim_plant.grid.feeder import Feeder
from sim_plant.meters.keys import Meters
from sim_plant.meters.read import peak_day, read_meters
from sim_plant.plant import Plant
from tests.support.feeders import SERVICES
from tests.support.files import make_plant

DAY = date(2024, 6, 21)
NOON_KW = {"h1": 1.25, "h2": 3.5}


def true_kw(meter, t):
    """Level around noon, and highest in the evening of the 21st."""
    level = 1 if 10 <= t.hour < 14 else 2 if t.hour == 19 else 0.2 + 0.2 * (t.minute > 0)
    return NOON_KW[meter] * level * (1 if t.date() == DAY else 0.5)


def readings(days=1, step_min=30):
    """A meter `m`, a time `t`, its power `kw`, the energy `kwh` from then, and the counter."""
    first = datetime(2024, 6, 21) - timedelta(days=days // 2)
    for meter in NOON_KW:
        total = 5000.0
        for k in range(days * 1440 // step_min):
            t = first + timedelta(minutes=k * step_min)
            kw = true_kw(meter, t)
            yield {"m": meter, "t": t, "kw": kw, "kwh": kw * step_min / 60, "total": total}
            total += kw * step_min / 60


def table(header, row, end="\n", **options):
    return end.join([header, *(row.format(**each) for each in readings(**options)), ""])


def shuffled(text):
    header, *rows = text.splitlines()
    random.Random(0).shuffle(rows)
    return "\n".join([header, *rows])


def nem12(days=1):
    lines = ["100,NEM12,202406230400,MDP,RETAIL"]
    for meter in NOON_KW:
        own = [each for each in readings(days) if each["m"] == meter]
        for suffix, unit, factor in [
            ("E1", "kWh", 0.75),
            ("E2", "WH", 250),
            ("B1", "kWh", 2),
            ("Q1", "kVArh", 9),
        ]:
            lines.append(f"200,{meter.upper()},E1E2B1Q1,1,{suffix},N1,0001,{unit},30,")
            for k in range(0, len(own), 48):
                values = ",".join(str(factor * each["kwh"]) for each in own[k : k + 48])
                lines.append(f"300,{own[k]['t']:%Y%m%d},{values},A,,,20240623030000,")
    return "\n".join([*lines, "900", ""])


def keys_for(folder, content, **keys):
    path = folder / "meters.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Meters.model_construct(file=path, **keys)


def read(folder, content, day=None, **keys):
    return read_meters(keys_for(folder, content, **keys), day)


def kw_at(found, hour=12):
    return {meter: curve.at(np.array([3600 * hour]))[0] for meter, curve in found.kw.items()}


PLAIN = table("meter,time,kW", "{m},{t},{kw}")
ENERGY = table("meter,time,kWh", "{m},{t},{kwh}")
COUNTER = table("Meter,Time,Meter reading (kWh)", "{m},{t},{total}")
H1_NOON = "h1,2024-06-21 12:00:00,"
GERMAN = table(
    "Lastgang Süd\r\n\r\nZähler;Datum;Uhrzeit;Wert [kWh]", "{m};{t:%d/%m/%Y;%H:%M};{kwh}"
)
BOTH_WAYS = table("NMI,time,Export (kWh),Import (kWh)", "{m},{t},2,{kwh}")
SAVED = {
    "power": PLAIN,
    "energy": ENERGY,
    "five minutes": table("meter,time,kwh", "{m},{t},{kwh}", step_min=5),
    "counters": COUNTER,
    "any order": shuffled(COUNTER),
    "Excel's UTF-8": "\ufeff" + PLAIN.replace("\n", ",,\r\n") + ",,,,\r\n",
    "UTF-16 with tabs": ENERGY.replace(",", "\t").encode("utf-16"),
    "German": GERMAN.replace(".", ",").replace("/", ".").encode("cp1252"),
    "American": table("ReadTime,kW,MeterID", "{t:%m/%d/%Y %I:%M %p},{kw},{m}"),
    "watts": table("load,time,P (W)", "{m},{t:%H:%M},{kw}e3"),
    "units in a second row": table("meter,time,demand\n,,[kW]", "{m},{t},{kw}"),
    "units in the cells": table("meter,time,value", "{m},{t},{kw} kW"),
    "a column of units": table("meter,time,value,UOM", "{m},{t},{kwh},kWh\n{m},{t},9,kVArh"),
    "channels": table("nmi,suffix,time,kWh", "{m},E1,{t},{kwh}\n{m},B1,{t},4"),
    "import and export": BOTH_WAYS,
    "start and end": table("meter,end,start,kWh", "{m},2024-06-22 00:00,{t},{kwh}"),
    "other columns": table(",Meter,Meter type,Time,kW,kvar,Volts", "7,{m},smart,{t},{kw},1,230"),
    "Unix time": "\n".join(
        ["meter,timestamp,kW"]
        + [
            f"{r['m']},{(r['t'] - datetime(1970, 1, 1)).total_seconds()},{r['kw']}"
            for r in readings()
        ]
    ),
    "a spreadsheet's day numbers": "\n".join(
        ["meter,time,kW"]
        + [
            f"{r['m']},{45464 + r['t'].hour / 24 + r['t'].minute / 1440:.10f},{r['kw']}"
            for r in readings()
        ]
    ),
    "a unit that is parted": ENERGY.replace("kWh", "K Wh"),
    "a unit that is joined on": ENERGY.replace("kWh", "EnergykWh"),
    "a rule below the header": ENERGY.replace("kWh", "kWh\n-,-,-"),
    "a no-break space": ENERGY.replace("h1,2024-06-21 12", "h1\xa0,2024-06-21 12"),
    "a price": table("meter,time,Usage (kWh),Price (c/kWh)", "{m},{t},{kwh},30"),
    "a register each": table("meter,register,time,kW", "{m},of {m},{t},{kw}"),
    "a date with its midnight": table("meter,date,time,kW", "{m},{t:%F} 00:00:00,{t:%H:%M},{kw}"),
    "by time, with no clock at midnight": "meter,time,kW\n"
    + "h1,2024-06-21,0.25\n" * 250
    + PLAIN.partition("\n")[2],
    "compact stamps": table("meter,time,kW", "{m},{t:%Y%m%d%H%M},{kw}"),
    "local time beside UTC": table("meter,UTC,local time,kW", "{m},2024-06-21 1:00,{t},{kw}"),
    "two files joined": PLAIN + PLAIN + "Total,,99\nExported by the portal\n",
    "a missing row": ENERGY.replace(H1_NOON + "0.625\n", ""),
    "a missing counter": COUNTER.replace(H1_NOON, "# "),
    "unavailable": ENERGY.replace(H1_NOON + "0.625", H1_NOON + "unavailable"),
    "a wild value": PLAIN.replace(H1_NOON + "1.25", H1_NOON + "65535"),
    "a counter that reads zero once": COUNTER.replace(H1_NOON, H1_NOON + "0\n# "),
    "NEM12": nem12(),
    "NEM12 with no 100 record": nem12().partition("\n")[2],
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_gives_the_kw_of_its_clean_twin(tmp_path, name):
    assert kw_at(read(tmp_path, SAVED[name])) == pytest.approx(NOON_KW)


@pytest.mark.parametrize(
    ("content", "words", "keys"),
    [
        (PLAIN.replace("kW", "value"), "names no unit", {"unit": "kW"}),
        (table("meter,time,L1 kW,kW", "{m},{t},0.1,{kw}"), "'L1 kW', 'kW'", {"column": "kw"}),
        (table("meter,NMI,time,kW", "x,{m},{t},{kw}"), "'meter', 'NMI'", {"meter_column": "nmi"}),
        (table("meter,a,b,kW", "{m},1:00,{t},{kw}"), "'a', 'b'", {"time_column": "b"}),
        (
            table("meter,register,time,kW", "{m},one,{t},{kw}\n{m},two,{t},9"),
            "'one', 'two'",
            {"channel": "One"},
        ),
        (
            table("meter,time,value,unit", "{m},{t},{kwh},kWh\n{m},{t},9,kW"),
            "both power and energy",
            {"unit": "kWh"},
        ),
        (
            "meter;time;kW\nh1;12:00;1,250\nh2;12:00;3,500\n",
            "1,250 is ambiguous",
            {"decimal": ","},
        ),
        (
            "meter,time,kWh\nh1,11:00,1\nh1,13:00,3.5\nh2,11:00,2\nh2,13:00,9\n",
            "could be a counter's",
            {"cumulative": True},
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_a_file_leaves_open_is_asked_and_its_key_settles_it(tmp_path, content, words, keys):
    with pytest.raises(InputError) as refusal:
        read(tmp_path, content)

    assert words in str(refusal.value)
    assert next(iter(keys)) in str(refusal.value).rpartition(". ")[2]
    assert kw_at(read(tmp_path, content, **keys)) == pytest.approx(NOON_KW)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "it needs a header"),
        (table("time,h1,h2", "{t},1,2"), "a row for each meter and time"),
        (PLAIN.replace(H1_NOON, "h1,noon,"), "row 26: 'noon' is not a time"),
        (PLAIN.replace(H1_NOON, H1_NOON + "x"), "row 26: 'x1.25' is not a number"),
        (PLAIN + H1_NOON + "9\n", "meter 'h1' has two values at 12:00"),
        (PLAIN.replace("h1", "4.10235E+12"), "a spreadsheet has rounded"),
        (table("meter,date,kWh", "{m},{t:%F},1"), "no time of day"),
        (table("meter,time,Export kWh", "{m},{t},1"), "is no load"),
        (nem12().replace(",30,", ",15,"), "row 3: it is cut short"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "content",
    [
        shuffled(table("meter,time,kWh", "{m},{t},{kwh}", days=9)),
        table("meter,time,kWh", "{m},{t:%d/%m/%Y %H:%M},{total}", days=9),
        nem12(days=9),
    ],
    ids=["energy", "counters", "NEM12"],
)
def test_a_longer_file_needs_a_date_and_offers_its_peak(tmp_path, content):
    with pytest.raises(InputError, match=r"2024-06-17 to 2024-06-25\. .* date = 2024-06-21"):
        read(tmp_path, content)
    with pytest.raises(InputError, match="no reading on 2024-07-01"):
        read(tmp_path, content, date(2024, 7, 1))

    assert peak_day(keys_for(tmp_path, content)) == DAY
    assert kw_at(read(tmp_path, content, DAY)) == pytest.approx(NOON_KW)
    assert kw_at(read(tmp_path, content, date(2024, 6, 24)))["h2"] == pytest.approx(1.75)
    assert kw_at(read(tmp_path, content, DAY, shift_h=14), 2)["h2"] == pytest.approx(1.75)


def test_one_day_serves_for_any_and_several_need_their_order(tmp_path):
    one = PLAIN.replace("2024-06-21", "03/04/2024")
    two = one + PLAIN.replace("2024-06-21", "04/04/2024").replace("3.5", "9")

    assert peak_day(keys_for(tmp_path, one)) is None
    assert kw_at(read(tmp_path, one, DAY)) == NOON_KW
    with pytest.raises(InputError, match=r"03/04/2024 is ambiguous\. Give dates"):
        read(tmp_path, two, date(2024, 4, 3))
    assert kw_at(read(tmp_path, two, date(2024, 4, 3), dates="day-first")) == NOON_KW


def test_the_days_on_which_the_clocks_change_are_run(tmp_path):
    autumn = read(tmp_path, ENERGY + "h1,2024-06-21 02:00,0.875\nh1,2024-06-21 02:30,1\n")
    spring = read(tmp_path, ENERGY.replace("h1,2024-06-21 02:", "# "))

    assert kw_at(autumn) == kw_at(spring) == pytest.approx(NOON_KW)
    assert kw_at(autumn, 2)["h1"] == pytest.approx(1.0)
    assert "clocks go back, and its mean is taken, at h1" in autumn.about
    assert kw_at(spring, 3)["h1"] == pytest.approx(0.25)
    assert "fills a gap, at h1." in spring.about


def test_a_zone_moves_times_that_name_their_own_with_its_daylight_saving(tmp_path):
    utc = table("meter,time,kW", "{m},{t:%FT%T}Z,{kw}", days=3)
    east = table("meter,time,kW", "{m},{t:%FT%T}+10:00,{kw}", days=3)

    def evening_h(content, day=DAY, **keys):
        curve = read(tmp_path, content, day, **keys).kw["h1"]
        return curve.times_s[curve.values.argmax()] // 3600

    assert "Its times are UTC" in read(tmp_path, utc, DAY).about
    assert (evening_h(utc), evening_h(east)) == (19, 19)
    assert evening_h(utc, zone="Europe/London") == 20
    assert evening_h(east, zone="Australia/Perth") == 17
    assert evening_h(nem12(3), date(2030, 1, 1), zone="Australia/Perth", date=DAY) == 17
    with pytest.raises(InputError, match="name no zone"):
        read(tmp_path, PLAIN, zone="Europe/London")
    with pytest.raises(InputError, match="zone is unknown"):
        read(tmp_path, utc, DAY, zone="London")


def test_a_meters_number_may_look_like_a_date(tmp_path):
    found = read(tmp_path, PLAIN.replace("h1", "20010203").replace("h2", "20010204"))

    assert kw_at(found) == {"20010203": 1.25, "20010204": 3.5}


def test_a_counter_may_start_anew_each_day(tmp_path):
    rows, total = ["meter,time,kWh"], 0
    for each in readings(days=3):
        total *= each["t"].time() != datetime.min.time()
        rows.append(f"{each['m']},{each['t']},{total}")
        total += each["kwh"]

    found = read(tmp_path, "\n".join(rows), DAY)

    assert kw_at(found) == pytest.approx(NOON_KW)
    assert found.kw["h1"].values.min() > 0


def test_export_is_negative_load_only_where_the_file_or_the_key_says_so(tmp_path):
    net = PLAIN.replace(",1.25", ",-2")

    assert kw_at(found := read(tmp_path, net))["h1"] == -2
    assert "on top of the solar in [pv], at h1." in found.about
    assert kw_at(read(tmp_path, net, export=False))["h1"] == 0
    assert "Channels: import, and not export" in read(tmp_path, BOTH_WAYS).about
    assert kw_at(read(tmp_path, BOTH_WAYS, export=True))["h1"] == pytest.approx(1.25 - 4)
    assert kw_at(read(tmp_path, nem12(), export=True))["h1"] == pytest.approx(-1.25)


def test_nem12_takes_a_revised_day_and_no_null_data(tmp_path):
    values = ",".join(["1"] * 24 + ["0"] + ["1"] * 23)
    revised = f"200,H1,E1,1,E1,N1,1,kWh,30,\n300,20240621,{values},V,,,,\n400,25,25,N,,\n900"

    found = read(tmp_path, nem12().replace("\n900", f"\n{revised}"), channel="E1")

    assert kw_at(found, 12.25) == pytest.approx({"h1": 2, "h2": 0.75 * 3.5})


def metered_plant(folder, content=PLAIN, mapping=None, load=None, keys=None, **options):
    meters = {"file": keys_for(folder, content).file.name} | (keys or {})
    if mapping:
        (folder / "map.csv").write_bytes(mapping.encode("cp1252"))
        meters["mapping"] = "map.csv"
    load = {"meters": meters if len(meters) > 1 else meters["file"]} | (load or {})
    return make_plant(folder, load=load, **{"houses": 3} | options)


def drawn_kw(plant):
    plant.step(1)
    dss = plant.feeder.engine
    return {load.Name(): dss.CktElement.TotalPowers()[0] for load in dss.Loads}


@pytest.mark.parametrize("scale", [0.1, 2])
def test_a_load_draws_its_meters_kw_and_the_rest_is_listed(tmp_path, scale):
    content = ENERGY.replace("h1,", "H1,").replace(",0.625", ",-1") + "shed,2024-06-21 1:00,\n"
    content += PLAIN.replace("h1", "x9").replace("h2", "# ").partition("\n")[2]

    plant = metered_plant(tmp_path, content, load={"scale": scale})

    assert drawn_kw(plant) == pytest.approx({"h1": -2, "h2": 3.5, "h3": 2 * scale}, abs=1e-3)
    found = weather.metered(plant.scenario, plant.feeder)
    assert (found.unmatched_meters, found.unmatched_loads) == (["x9", "shed"], ["h3"])
    how, matched = plant.scenario.understood[-2:]
    assert how.startswith("meters.csv: 3 meters from 'kWh' by 'meter', as kWh every 30 min")
    assert "2 of the 3 loads follow a meter. Meters that match no load (1): x9." in matched
    assert matched.endswith("Loads with no meter (1): h3.")


NUMBERED = PLAIN.replace("h1", "0071").replace("h2", "0072")


@pytest.mark.parametrize(
    ("mapping", "expected_kw"),
    [
        ("meter,load\n0071,h3\n0072,h1\n0073,h2\n0074,elsewhere\n", (3.5, 0.2, 1.25)),
        ("Süd\r\n\r\nLoad;Street;NMI\r\nLoad.H3;Ost 1;71\r\nh1;Ost 2;72\r\n", (3.5, 0.2, 1.25)),
        ("h3,0071\nh1,0072\n", (3.5, 0.2, 1.25)),
        ("Zähler\tLast\n0071\th3\n0072\th1\n", (3.5, 0.2, 1.25)),
        ("meter,bus\n0071,b3.1\n0072,b1\n", (3.5, 0.2, 1.25)),
        ("meter,load\n0071,h1\n0072,h1\n0072,h1\n", (4.75, 0.2, 0.2)),
        ("meter,load\n0072,h1\n0072,h2\n", (1.75, 1.75, 0.2)),
    ],
)
def test_a_mapping_joins_meters_to_loads(tmp_path, mapping, expected_kw):
    plant = metered_plant(tmp_path, NUMBERED, mapping)

    assert tuple(drawn_kw(plant).values()) == pytest.approx(expected_kw, abs=1e-3)


def test_the_readings_and_the_mapping_may_be_workbooks(tmp_path):
    rows = [(70 + int(each["m"][1]), each["t"], each["kwh"]) for each in readings()]
    sheets = {"m.xlsx": [("NMI", "Time", "kWh"), *rows], "map.xlsx": [("NMI", "Load"), (71, "h2")]}
    for name, sheet in sheets.items():
        workbook = openpyxl.Workbook()
        for row in sheet:
            workbook.active.append(row)
        workbook.save(tmp_path / name)

    plant = metered_plant(tmp_path, keys={"file": "m.xlsx", "mapping": "map.xlsx"})

    assert drawn_kw(plant)["h2"] == pytest.approx(1.25, abs=1e-3)


def test_a_meter_on_a_bus_is_shared_by_the_loads_kw(tmp_path):
    (feeder := tmp_path / "services.dss").write_text(SERVICES)
    content = PLAIN.replace("h1", "ha").replace("h2", "b")

    plant = metered_plant(tmp_path, content, keys={"scale": 1.2}, feeder=feeder, pv={"scale": 0.1})

    assert drawn_kw(plant) == pytest.approx({"a1": 0.5, "a2": 1, "b": 4.2}, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"content": NUMBERED}, r"none of its meters \(0071, 0072\) matches a load"),
        ({"mapping": "meter,load\nx,y\n"}, "joins none of the meters"),
        ({"mapping": "h1,h2\nh2,h1\n"}, "several columns could be"),
        ({"content": table("meter,time,kW", "{m},{t},{kw}e3")}, "times its load's rated kW"),
        ({"content": PLAIN.replace("kW", "W")}, "times its load's rated kW"),
        ({"keys": {"mapping": "absent.csv"}}, "there is no file"),
        ({"keys": {"colum": "x"}}, "Did you mean column"),
        ({"load": {"scale": 0}}, "metered loads away"),
    ],
)
def test_a_bad_match_is_refused(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        metered_plant(tmp_path, **options)


def test_the_readings_travel_as_read_and_a_changed_file_spoils_kept_runs(tmp_path):
    plant = metered_plant(tmp_path, NUMBERED, "meter,load\n0071,h3\n")
    stamps = []
    for name in ("meters.csv", "map.csv", "map.csv"):
        stamps.append(Kept(plant.files)._path(None))
        (tmp_path / name).write_text("")

    moved = plant.scenario.moved(lambda path: tmp_path / ".." / tmp_path.name / path.name)

    assert len(set(stamps)) == 3
    assert drawn_kw(Plant(moved))["h3"] == pytest.approx(1.25, abs=1e-3)


def test_advice_is_checked_at_the_meters_peak_together(tmp_path):
    content = PLAIN.replace("h1,2024-06-21 03:00:00,0.25", "h1,2024-06-21 03:00:00,6")
    scenario = metered_plant(tmp_path, content).scenario

    levels = levels_of(Feeder(scenario), [scenario])

    assert levels.light.own == pytest.approx({"h1": 0.625, "h2": 1.75})
    assert levels.peaks[-1].own == pytest.approx({"h1": 1.25, "h2": 3.5})


@pytest.mark.parametrize(("name", "noon"), [("time_min", 720), ("Time (hrs)", 12), ("TimeH", 12)])
def test_a_counted_time_is_in_the_unit_that_its_column_names(tmp_path, name, noon):
    found = read(tmp_path, f"meter,{name},kW\nh1,0,1\nh1,{noon},2\nh2,0,1\nh2,{noon},2\n")

    assert list(found.kw["h1"].times_s) == [0, 12 * 3600]


def test_a_file_of_several_batches_keeps_each_reading_with_its_meter(tmp_path):
    rows = [f"m{m},{60 * k},{m + k / 1000}" for m in range(30) for k in range(1440)]

    found = read(tmp_path, shuffled("\n".join(["meter,time_s,kW", *rows])))

    for m in range(30):
        assert (found.kw[f"m{m}"].values == m + np.arange(1440) / 1000).all()
