"""Profiles as they are downloaded. The numbers are made up, and the layouts are the real ones."""

import json
import math
import zipfile
from datetime import UTC, date, datetime, timedelta, timezone
from itertools import accumulate
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from edge_controller.base.errors import InputError
from edge_controller.base.tables import scan
from edge_controller.base.tables.profile import DayError, Profile
from sim_plant.profiles.reader import read_profile
from tests.support.files import shared

DAY = datetime(2025, 6, 18)
TEN_S = 36000
HOUR = timedelta(hours=1)


def sun(time):
    """1 at noon on the 18th and less on other days, with a cloud of 0.45 around ten."""
    hour = time.hour + time.minute / 60
    clear = min(max(1.05 * math.sin(math.pi * (hour - 5) / 14), 0), 1)
    return (0.45 if 8.9 < hour < 11.1 else clear) * (1 if time.day == DAY.day else 0.6)


def house(time):
    """1 in the evening, and 0.25 around ten."""
    hour = time.hour + time.minute / 60
    return 0.25 if 8.9 < hour < 11.1 else 1 if 18 <= hour < 20 else 0.4 + 0.1 * math.sin(3 * hour)


def times(step_min=15, days=1, start=DAY):
    return [start + timedelta(minutes=m) for m in range(0, 1440 * days, step_min)]


def three_days(step_min=60):
    return times(step_min, 3, DAY - 24 * HOUR)


def lines(header, row, when=None, footer=""):
    return "\n".join([header, *map(row, when or times()), footer])


def comma(number, decimals=3):
    return f"{number:.{decimals}f}".replace(".", ",")


def counted(when, start=0.0, kw=5):
    hours = (when[1] - when[0]) / HOUR
    amounts = (kw * hours * sun(t) for t in when)
    return dict(zip(when, accumulate(amounts, initial=start), strict=False))


def read(folder, content, kind="pv", day=None, name="download.csv", **keys):
    """As `init` does: of several days, the one with the peak."""
    path = folder / name
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    profile = Profile.model_construct(file=path, **keys)
    try:
        return read_profile(profile, kind, day, must_choose=True)
    except DayError as error:
        if day:
            raise
        return read_profile(profile, kind, max(error.peaks, key=error.peaks.get))


LIFELONG, IN_WH = counted(times(), 20418.6), counted(times(5), 7e6, 5000)
DAILY = {t: kwh for d in (-1, 0, 1) for t, kwh in counted(times(start=DAY + 24 * d * HOUR)).items()}
SOLAR = {
    "Enphase": lines(
        "Date/Time,Energy Produced (Wh),Energy Consumed (Wh),Exported to Grid (Wh),"
        "Imported from Grid (Wh),Stored in batteries (Wh)",
        lambda t: f'{t} -0700,"{1250 * sun(t):,.0f}",{900 * house(t):.0f},{t.minute},{t.hour},0',
        footer='Total,"31,000",9000,1,1,0',
    ),
    "SolarEdge, empty by night": lines(
        "Time,Consumption (W),Export (W),Import (W),Self Consumption (W),System Production (W)",
        lambda t: f'{t:%m/%d/%Y %H:%M},"700",,"20",,' + f'"{5000 * sun(t):.1f}"' * (sun(t) > 0),
        times(1),
    ),
    "Fronius, with its order of dates": lines(
        "Date and time,Consumed directly,Consumption,Energy to grid,PV production\n"
        "[MM/dd/yyyy HH:mm],[Wh],[Wh],[Wh],[Wh]",
        lambda t: f"{t:06/0{t.day - 14}/%Y %H:%M},1,2,{t.minute},{400 * sun(t):.2f}",
        three_days(5),
    ),
    "Fronius, in German": lines(
        "Datum und Uhrzeit;Direkt verbraucht;Verbrauch;Energie vom Netz bezogen;PV Produktion\n"
        "[dd.MM.yyyy HH:mm];[Wh];[Wh];[Wh];[Wh]",
        lambda t: f"{t:%d.%m.%Y %H:%M};1;2;3;{comma(400 * sun(t), 2)}",
    ).encode("cp1252"),
    "Sunny Portal": lines(
        " ;Netzbezug / Mittelwerte [W];Netzeinspeisung / Mittelwerte [W];"
        "PV-Erzeugung / Mittelwerte [W]",
        lambda t: f'="{t:%H:%M}";12;{t.minute};{5000 * sun(t):.0f}',
        times(start=DAY + HOUR / 4),
    ),
    "Sunny Explorer, in English": lines(
        "sep=,\nVersion CSV1|Tool SE\n\n,SN: 21,SN: 21\n,SB 5000,SB 5000\n,21,21\n"
        ",Total yield,Power\n,Counter,Analog\nM/d/yyyy h:mm tt,kWh,kW",
        lambda t: f"{t:%m/%d/%Y %I:%M %p},{LIFELONG[t]:.1f},{5 * sun(t):.3f}",
    ),
    "an inverter's log": lines(
        "Heure;Tension (V);Courant (A);Puissance DC (W);Puissance AC (W);Température (°C)",
        lambda t: f"{t:%d/%m/%Y %H:%M};241;{comma(sun(t))};{t.hour};{5000 * sun(t):.0f};41",
    ).encode("cp1252"),
    "power beside irradiance": lines(
        "time,GHI,POA irradiance,Current power (kW)", lambda t: f"{t},300,400,{5 * sun(t)}"
    ),
    "a lifelong counter": lines("Zeit,Zählerstand [kWh]", lambda t: f"{t},{LIFELONG[t]:.3f}"),
    "a counter in Wh, newest first": lines(
        "Time,Lifetime energy (Wh)", lambda t: f"{t},{IN_WH[t]:.0f}", times(5)[::-1]
    ),
    "a counter that is reset each day": lines(
        "Time,Solar (kWh)", lambda t: f"{t},{DAILY[t]:.3f}", three_days(15)
    ),
    "a counter that drops out": lines(
        "Time,Solar (kWh)", lambda t: f"{t},{0 if t.hour == 7 else LIFELONG[t]:.3f}"
    ),
    "a counter with a wild reading": lines(
        "Time,Solar (kWh)", lambda t: f"{t},{4294967.295 if t == DAY + 9 * HOUR else LIFELONG[t]}"
    ),
    "a counter with a gap": lines(
        "Time,Solar (kWh)", lambda t: f"{t},{LIFELONG[t]}", [t for t in times() if t.hour != 14]
    ),
    "a counter with no unit": lines(
        "entity_id,state,last_changed",
        lambda t: f"sensor.lifetime_total,{LIFELONG[t]:.3f},{t:%FT%T}.000Z",
    ),
    "intervals with a gap": lines(
        "Time,Yield (kWh)", lambda t: f"{t},{sun(t)}", [t for t in times() if t.hour != 9]
    ),
    "intervals that change their length": lines(
        "Time,Yield (Wh)",
        lambda t: f"{t},{(300 if t.day < 18 else 50) * sun(t):.1f}",
        [*times(30, start=DAY - 24 * HOUR), *times(5)],
    ),
    "kW, then W": lines(
        "Time;PV",
        lambda t: (
            f"{t};" + (f"{comma(5 * sun(t), 2)} kW" if t.hour < 11 else f"{5e3 * sun(t):.0f} W")
        ),
    ),
    "generation below zero": lines("Time,PV (W)", lambda t: f"{t},{-5000 * sun(t):.0f}"),
    "Home Assistant, with other sensors": lines(
        "entity_id,state,last_changed\nlight.porch,off,2025-06-18T04:00:00.000Z",
        lambda t: (
            f"sensor.house_consumption,{t.hour},{t:%FT%T}Z\nsensor.pv_voltage,390,{t:%FT%T}Z\n"
            f"sensor.pv_power,{'unavailable' if t.hour < 2 else 5000 * sun(t)},{t:%FT%T}Z"
        ),
    ),
    "Home Assistant, a small roof in kW": lines(
        "entity_id,state,last_changed", lambda t: f"sensor.balcony,{0.8 * sun(t)},{t:%FT%T}Z"
    ),
    "kW under the name of a power": lines("Time,Power", lambda t: f"{t},{1.8 * sun(t)}"),
    "grid power in an inverter's log": lines(
        "Time,Upv (V),Grid power (W),Frequency", lambda t: f"{t},390,{5000 * sun(t)},50"
    ),
    "one sample of four times the peak": lines(
        "Time,PV (W)", lambda t: f"{t},{20000 if t == DAY + 14 * HOUR else 5000 * sun(t)}"
    ),
    "a marker all night": lines("Time,PV (kW)", lambda t: f"{t},{5 * sun(t) or -9999}"),
    "two wild hours": lines(
        "Time,PV (kW)", lambda t: f"{t},{700 if t.hour in (8, 15) else 5 * sun(t)}", times(60)
    ),
    "SAM's results": lines(
        "Time stamp,System power generated | (kW)",
        lambda t: f'"{t:%b} {t.day}, {t:%I:%M %p}",{5 * sun(t)}'.lower(),
        three_days(),
    ),
    "a month in German": lines("Zeit;kW", lambda t: f"{t.day}. Juni 2025 {t:%H:%M};{5 * sun(t)}"),
    "older PVWatts, with totals": lines(
        "PVWatts: Hourly PV Performance Data\nLat (deg N):,38.5\nLong (deg W):,98.5\n\n"
        "Month,Day,Hour,Plane of Array Irradiance (W/m^2),DC Array Output (W),AC System Output (W)",
        lambda t: f"{t.month},{t.day},{t.hour},500,{t.hour},{4000 * sun(t + HOUR / 2)}",
        three_days(),
        "Totals, , ,1,2,3",
    ),
    "a date and an hour from 1 to 24": lines(
        "Fecha;Hora;Generación (kWh)",
        lambda t: f"{t:%d/%m/%Y};{t.hour + 1};{comma(4 * sun(t + HOUR / 2), 2)}",
        three_days(),
    ),
    "PVGIS, east of Greenwich": lines(
        "Longitude (decimal degrees):\t151.2\n\ntime,P,G(i),T2m",
        lambda t: f"{t - 10 * HOUR:%Y%m%d:%H}10,{3300 * sun(t):.2f},9,13",
        three_days(),
    ),
    "milliseconds, in India": lines("Time,PV (W)", lambda t: f"{t:%FT%T}.000+05:30,{sun(t)}"),
    "Unix milliseconds": lines(
        "ts,pv_w", lambda t: f"{t.replace(tzinfo=UTC).timestamp() * 1000:.0f},{5000 * sun(t)}"
    ),
}
for wild in ("65535", "-32768", "9999", "61000", "4294967295"):
    SOLAR[f"a spike of {wild}"] = lines(
        "Time,PV power (W)",
        lambda t, wild=wild: f"{t},{wild if (t.hour, t.minute // 20) == (14, 0) else 5e3 * sun(t)}",
    )

TMY_MONTHS = [datetime(2007, 1, 5), datetime(2019, 2, 5), datetime(2011, 6, 18)]
IRRADIANCE = {
    "kW/m2": lines("Time,Irradiance (kW/m2)", lambda t: f"{t},{0.6 * sun(t)}"),
    "Wh/m2 in a quarter hour": lines("Time,Insolation (Wh/m²)", lambda t: f"{t},{150 * sun(t)}"),
    "in a Windows code page": lines(
        "Zeit;Einstrahlung [W/m²];Temperatur [°C]", lambda t: f"{t};{600 * sun(t):.0f};20"
    ).encode("cp1252"),
    "among other weather": lines(
        "time,shortwave_radiation (W/m²),sunshine_duration (s),wetness (%),Global UV Irradiance",
        lambda t: f"{t},{600 * sun(t)},900,70,30",
    ),
    "the plane's first": lines("Time,GHI,poa_clear,POA", lambda t: f"{t},5,7,{600 * sun(t)}"),
    "PVGIS's three parts": lines(
        "Longitude (decimal degrees):\t2.0\ntime,Gb(i),Gd(i),Gr(i),H_sun,T2m,WS10m,Int",
        lambda t: f"{t:%Y%m%d:%H}10,{400 * sun(t)},{190 * sun(t)},{10 * sun(t)},30,9,2,0",
        three_days(),
    ),
    "PVGIS's typical year": lines(
        "Longitude (decimal degrees): -95.4\nmonth,year\n1,2007\n2,2019\n6,2011\n"
        "time(UTC),T2m,RH,G(h),Gb(n),Gd(h),IR(h),WS10m,WD10m,SP",
        lambda t: f"{t + 6 * HOUR:%Y%m%d:%H%M},14,66,{600 * sun(t):.1f},8,9,331,1.8,109,102551",
        [t for start in TMY_MONTHS for t in times(60, start=start)],
        "\n".join(f"{name}: what it means" for name in "abcdefghijkl"),
    ),
    "SAM, in local time": lines(
        "Source,Latitude,Longitude,Time Zone,Elevation\nTMY3,33.4,-112,-7,337\n"
        "Year,Month,Day,Hour,GHI,DNI,DHI,Tdry",
        lambda t: f"1988,{t.month},{t.day},{t.hour},{600 * sun(t + HOUR / 2):.0f},5,6,30",
        three_days(),
    ),
    "TMY3": lines(
        '723170,"NOWHERE",NC,-5.0,36.100,-79.950,273\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),'
        "ETRN (W/m^2),GHI (W/m^2),GHI source,GHI uncert (%),DNI (W/m^2),RHum (%)",
        lambda t: (
            f"{t:%m/%d}/1988,{t.hour + 1:02}:00,900,1300,{600 * sun(t + HOUR / 2):.0f},1,9,5,20"
        ),
        three_days(),
    ),
    "EPW, saved by a German spreadsheet": lines(
        "LOCATION;Nowhere;-;XXX;Made up;999999;47,3;14,6;1;380\nDATA PERIODS;1;1;Data",
        lambda t: (
            f"2011;{t.month};{t.day};{t.hour + 1};0;?9;14;9;62;100400;0;0;340;"
            f"{9999 if t.hour == 3 else 600 * sun(t + HOUR / 2):.0f};1;2"
        ),
        three_days(),
    ),
}


def nem12(channels, step_min=30, tail="A,,,20250621040000,"):
    rows = ["100,NEM12,202506210400,MDPX,RETX"]
    for nmi, suffix, level in channels:
        values = ",".join(f"{2 * level(t):.3f}" for t in times(step_min))
        rows += [
            f"200,{nmi},E1B1,1,{suffix},N1,01,kWh,{step_min},",
            f"300,20250618,{values},{tail}",
        ]
    return "\n".join([*rows, "900"])


def espi(offset_s):
    def entry(own, content, related=""):
        links = f'<link rel="self" href="{own}"/><link rel="related" href="{related}"/>'
        return f"<entry>{links}<content>{content}</content></entry>"

    zone = f"<e:LocalTimeParameters><e:tzOffset>{offset_s}</e:tzOffset></e:LocalTimeParameters>"
    entries = [entry("Time/1", zone)]
    for k, (flow, level) in enumerate(((19, sun), (1, house))):
        readings = "".join(
            "<e:IntervalReading><e:timePeriod><e:duration>900</e:duration><e:start>"
            f"{t.replace(tzinfo=UTC).timestamp() - offset_s:.0f}</e:start></e:timePeriod>"
            f"<e:value>{9e5 * level(t):.0f}</e:value></e:IntervalReading>"
            for t in times()
        )
        kind = (
            f"<e:ReadingType><e:flowDirection>{flow}</e:flowDirection><e:uom>72</e:uom>"
            "<e:powerOfTenMultiplier>-3</e:powerOfTenMultiplier></e:ReadingType>"
        )
        entries.insert(0, entry(f"Type/{k}", kind))
        entries.append(entry(f"Reading/{k}", "<e:MeterReading/>", f"Type/{k}"))
        entries.append(
            entry(f"Reading/{k}/Block/1", f"<e:IntervalBlock>{readings}</e:IntervalBlock>")
        )
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed {spaces}>{"".join(entries)}</feed>'


LOADS = {
    "Enphase": SOLAR["Enphase"],
    "Green Button, with a column of units": lines(
        "Name,SAMPLE\nAccount Number,0000\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        lambda t: f"Electric usage,{t:%F,%H:%M,%H}:59,{2 * house(t):.2f},kWh,$0.15,",
        times(60),
    ),
    "Green Button, with spans": lines(
        "Energy time period,Usage(Real energy in kilowatt-hours),Reading quality",
        lambda t: f'"{t} to {t + HOUR / 4}","{house(t):.3f}",""',
    ),
    "Green Button's XML": espi(-8 * 3600),
    "NEM12 in five minutes": nem12([("N1", "B1", sun), ("N1", "E1", house), ("N1", "Q1", sun)], 5),
    "NEM12, saved by a spreadsheet": nem12([("N1", "E1", house)], tail="A,,,2.02506E+13,")
    .replace(",", ";")
    .replace(".", ",")
    .replace("\n900", "\n900;;;;"),
}


@pytest.mark.parametrize("form", SOLAR)
def test_solar_power_is_in_per_unit_of_its_true_peak(tmp_path, form):
    series = read(tmp_path, SOLAR[form])

    assert [series.sun_at(hour * 3600) for hour in (3, 10, 12.2)] == pytest.approx(
        [0, 0.45, 1], abs=0.02
    )


@pytest.mark.parametrize("form", IRRADIANCE)
def test_irradiance_is_in_per_unit_of_full_sun(tmp_path, form):
    series = read(tmp_path, IRRADIANCE[form])

    assert [series.sun_at(hour * 3600) for hour in (3.4, 10, 12.2)] == pytest.approx(
        [0, 0.27, 0.6], abs=0.015
    )


@pytest.mark.parametrize("form", LOADS)
def test_a_load_is_what_the_house_takes(tmp_path, form):
    series = read(tmp_path, LOADS[form], "load")

    assert (series.at(TEN_S), series.at(19 * 3600)) == pytest.approx((0.25, 1), abs=0.01)


def test_each_reference_case_gives_its_clean_twin():
    folder = shared("cases")
    cases = [c for c in json.loads((folder / "cases.json").read_text()) if c["kind"] != "model"]
    for case in cases:
        ask = case.get("ask", {})
        if ask:
            with pytest.raises(InputError) as refusal:
                read(folder, None, case["kind"], name=case["file"])
            assert all(word in str(refusal.value) for word in ask["words"])

        series = read(folder, None, case["kind"], name=case["file"], **ask.get("keys", {}))

        twin = read(folder, None, case["kind"], name=case["clean"])
        assert series.at(TEN_S) == pytest.approx(case["right"]["10"], abs=0.02), case["file"]
        half_s = (twin.times_s[1] - twin.times_s[0]) / 2
        for time_s, value in zip(twin.times_s, twin.values_pu, strict=True):
            # An interval's value may stand anywhere in it.
            within = [series.at(time_s + half_s * k / 30) for k in range(-30, 31)]
            assert min(within) - 0.02 <= value <= max(within) + 0.02, (case["file"], time_s)
    assert len(cases) >= 16


def from_utc(hours, mark="Z"):
    return lines(
        "time,pv (W)", lambda t: f"{t - hours * HOUR:%FT%T}{mark},{sun(t)}", three_days(15)
    )


TWO_INVERTERS = lines(
    "sep=;\n\n;SN: 21;SN: 21\n;Power;Power\ndd.MM.yyyy HH:mm;kW;kW",
    lambda t: f"{t:%d.%m.%Y %H:%M};0,1;{comma(5 * sun(t))}",
)
QUESTIONS = {
    "two roofs": (
        lines("Time,Roof A (W),Roof B (W),Volts", lambda t: f"{t},7,{sun(t)},240"),
        r"'Roof A \(W\)', 'Roof B \(W\)'. Give column",
        {"column": "roof b"},
    ),
    "two columns of one name": (TWO_INVERTERS, "with its number", {"column": "3"}),
    "two sensors, one after the other": (
        lines("entity_id,state,last_changed", lambda t: f"sensor.roof,3,{t}", times(5))
        + lines("", lambda t: f"sensor.pv_b,{90 * sun(t)},{t}"),
        "'sensor.roof', 'sensor.pv_b'. Give column",
        {"column": "sensor.pv_b"},
    ),
    "two roofs under any heading": (
        lines("Zeit,Dach,kW", lambda t: f"{t},Nord,1\n{t},Süd,{sun(t)}").encode("cp1252"),
        "'Nord'.*Give column",
        {"column": "Süd"},
    ),
    "a meter with no solar channel": (
        nem12([("N1", "E1", house), ("N1", "B1", sun)]),
        "'N1 E1 import', 'N1 B1 export'",
        {"column": "B1"},
    ),
    "UTC, far to the west": (from_utc(-7), "in UTC.*shift_h = -7", {"shift_h": -7}),
    "UTC, in a zone with daylight saving": (from_utc(-4), "zone", {"zone": "America/New_York"}),
    "UTC that does not say so": (from_utc(9, ""), "may be in UTC.*shift_h = 9", {"shift_h": 9}),
    "a morning that only rises": (
        lines("Time,Solar (kWh)", lambda t: f"{t},{(t - DAY) / HOUR - 5.5}", times()[22:63][::2]),
        "cumulative = true or cumulative = false",
        {"cumulative": False},
    ),
}


@pytest.mark.parametrize("form", QUESTIONS)
def test_what_cannot_be_known_is_asked_and_a_key_settles_it(tmp_path, form):
    content, question, answer = QUESTIONS[form]
    with pytest.raises(InputError, match=question):
        read(tmp_path, content)

    assert read(tmp_path, content, **answer).at(TEN_S) == pytest.approx(0.45, abs=0.01)


def test_volts_alone_are_no_solar_profile(tmp_path):
    with pytest.raises(InputError, match="no column seems to be the solar power"):
        read(tmp_path, lines("Time,PV voltage (V)", lambda t: f"{t},{400 * sun(t)}"))


def test_watts_are_not_taken_for_the_times_that_a_file_lacks(tmp_path):
    with pytest.raises(InputError, match="no column of times"):
        read(tmp_path, lines("P,G(i),T2m", lambda t: f"{3300 * sun(t)},{t.hour},13"))


def test_the_unit_key_says_what_bare_numbers_are(tmp_path):
    content = lines("Time,Channel 1", lambda t: f"{t},{600 * sun(t)}")

    assert read(tmp_path, content, unit="W/m2").at(TEN_S) == pytest.approx(0.27)


def test_a_run_that_was_set_to_the_files_own_noon_is_let_be(tmp_path):
    (path := tmp_path / "utc.csv").write_text(from_utc(10))

    series = read_profile(Profile.model_construct(file=path), "pv", DAY.date(), start_s=7200)

    assert series.at(7200) == 1
    assert "the middle of its sunshine is at 02:" in series.about


def test_a_kettle_in_an_empty_house_is_no_spike(tmp_path):
    content = lines("Time,Load (kW)", lambda t: f"{t},{2.5 if t == DAY + 10 * HOUR else 0.1}")

    assert read(tmp_path, content, "load").at(TEN_S) == 1


def test_a_sunny_hour_in_a_dull_day_is_its_peak(tmp_path):
    content = lines("Time,PV (kW)", lambda t: f"{t},{5 if t.hour == 13 else sun(t)}")

    assert read(tmp_path, content).at(TEN_S) == pytest.approx(0.09)


def test_the_line_says_what_was_done(tmp_path):
    assert read(tmp_path, SOLAR["a spike of 65535"]).about == (
        "download.csv: power in W from 'PV power (W)', every 15 min; its peak, 5000 W, counts as "
        "1; 2 wild samples left out, such as 65535 in row 58."
    )


@pytest.mark.parametrize("form", ["%F %T", "%FT%T%z"])
@pytest.mark.parametrize("day", [date(2025, 3, 30), date(2025, 10, 26)])
def test_a_counter_keeps_its_level_on_the_days_when_the_clocks_change(tmp_path, form, day):
    start = datetime(day.year, day.month, day.day - 1, tzinfo=UTC)
    local = [t.astimezone(ZoneInfo("Europe/Berlin")) for t in times(15, 3, start)]
    readings = accumulate((house(t) for t in local), initial=5000)
    rows = [f"{t:{form}},{kwh:.4f}" for t, kwh in zip(local, readings, strict=False)]

    series = read(tmp_path, "\n".join(["Time,Import (kWh)", *rows]), "load", day)

    assert [series.at(hour * 3600) for hour in (9.2, 10.9, 18.2, 19.8)] == pytest.approx(
        [0.25, 0.25, 1, 1]
    )


def test_a_zone_moves_stamps_that_name_another(tmp_path):
    chicago = timezone(-5 * HOUR)
    stamps = {t: (t - 2 * HOUR).replace(tzinfo=UTC).astimezone(chicago) for t in times()}
    content = lines("time,pv (W)", lambda t: f"{stamps[t]:%FT%T}.000-05:00,{sun(t)}")

    assert read(tmp_path, content, zone="Europe/Rome").at(TEN_S) == pytest.approx(0.45)


def test_a_typical_year_serves_for_any_year(tmp_path):
    series = read(tmp_path, IRRADIANCE["PVGIS's typical year"], day=date(2031, 2, 5))

    assert series.at(TEN_S) == pytest.approx(0.6 * 0.27, abs=0.001)


def test_a_coarse_counter_is_read_over_longer_intervals(tmp_path):
    content = lines("Time,Solar (kWh)", lambda t: f"{t},{IN_WH[t] / 1000:.1f}", times(5))

    series = read(tmp_path, content)

    assert [series.at(s) for s in range(34200, 37800, 300)] == pytest.approx([0.45] * 12, abs=0.06)


@pytest.mark.parametrize("column", ["PV (kW)", "PV (kWh)", "Total (kWh)"])
def test_a_file_too_long_to_keep_gives_the_same(tmp_path, monkeypatch, column):
    when = times(2, 9, DAY - 24 * 5 * HOUR)
    values = counted(when) if "Total" in column else {t: sun(t) for t in when}
    monkeypatch.setattr(scan, "_KEPT_WHOLE", 1000)

    series = read(
        tmp_path, lines(f"Time,{column}", lambda t: f"{t},{values[t]}", when), day=date(2025, 6, 21)
    )

    assert series.at(TEN_S) == pytest.approx(0.6 * 0.45)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Energy in all", 31.2])
    for title, level in sheets.items():
        sheet = book.create_sheet(title)
        for row in (["Site 7"], [], ["Date", "Time", "PV (%)"]):
            sheet.append(row)
        for t in times():
            sheet.append([t.date(), t.time(), level(t)])
            sheet.cell(sheet.max_row, 3).number_format = "0%"
    book.save(path)


def test_a_workbook_gives_its_only_table_or_the_one_that_is_named(tmp_path):
    workbook(tmp_path / "one.xlsx", Data=sun)
    workbook(tmp_path / "two.xlsx", East=house, West=sun)

    with pytest.raises(InputError, match=r"'East', 'West'\. Name one with sheet"):
        read(tmp_path, None, name="two.xlsx")
    assert read(tmp_path, None, name="one.xlsx").at(TEN_S) == pytest.approx(0.45)
    assert read(tmp_path, None, name="two.xlsx", sheet="west").at(TEN_S) == pytest.approx(0.45)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\xd0\xcf\x11\xe0 and so on", "Save it as .xlsx"),
        (b'{"outputs": []}', "JSON"),
        (b"<html><p>Log in", "neither a table"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "neither a table"),
        (nem12([("N1", "E1", house)]).replace(",30,", ",15,").encode(), "row 3"),
    ],
)
def test_other_downloads_are_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_an_archive_is_to_be_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "usage.zip", "w") as archive:
        archive.writestr("usage.csv", LOADS["Enphase"])

    with pytest.raises(InputError, match="Unpack it"):
        read(tmp_path, None, name="usage.zip")
