"""What a column or a sensor holds, by its name, and which of several is the one wanted."""

import re
from collections.abc import Callable, Sequence

from edge_controller.base.tables.units import Measure, unit_in, words


def _like(pattern: str) -> Callable[[str], bool]:
    return lambda name: bool(re.search(pattern, words(name)))


# In English, German, Dutch, French, Italian and Spanish. A dot stands for an accent, which a
# Windows code page turns into a space.
_solar = _like(r"\b(pv|ppv|sun|gen)|sol(ar|aire)|produ[ckz]|erzeug|opwek|opgewekt|photov|fotov")
_load = _like(r"\b(load|last|use)\b|demand|cons[uo]m|usage|verbrauch|verbruik|\bused\b")
_bought = _like(r"import|purchas|bezug|bezogen|from grid|afname|pr.?l.?vement|soutirage|delivered")
_elsewhere = _like(
    r"export|feed ?in|fed in|to grid|received|einspeis|eingespeist|teruglever|inje[ck]t|immess"
    r"|batter|\b(dis)?charg|\bself|eigenverb|autocons|dire[ck]t"
)
_no_power = _like(
    r"volt(age|s|aje)?\b|spann[ui]ng|tensi[oó ]|\btemp|t2m|frequen|humid|wind (sp|dir)|pressure"
    r"|cost|price|kosten|preis|tarif|angle|zenith|azimuth|elevation|h sun|albedo|factor|reactive"
    r"|blind|k?varh?\b|\bsoc\b|effici|wirkungsgrad|status|quality|uncert|source$|flag|\bco2"
    r"|\b[uv](ac|dc|pv)|\bi(ac|dc|pv)|illum|r ?hum|^rh$|cloud|duration|dauer|sun(shine|rise|set)"
)
_current = _like(r"\b(current|strom|stroom|courant|corr?ie?nte|amps?)\b")
_power = _like(r"power|leistung|vermogen|puissance|poten[zc]|output|\bp ?ac\b|^p$")
_energy = _like(r"[eé ]?nerg(y|ie|ia|ía)|yield|ertrag|opbrengst|\be ?(total|today|day)\b")
_sunlight = _like(
    r"\birr|radia[tcz]|strahlung|straling|insol|rayonn|pyrano|\b(ghi|dni|dhi|poa|rad)\b"
)
_plane = _like(r"\b(poa|gti|g i|gpoa)\b|plane|tilted|modulebene|geneigt")
_horizontal = _like(r"\b(ghi|g h)\b|global")
_one_part = _like(r"\b(dni|dhi|uv|g[bdr] [inh])\b|beam|diffus|dire[ck]t|reflect")
_second_best = _like(
    r"\b(p ?)?dc\b|mppt|string|\bclear|\betrn?\b|extraterr|limit|rated|nominal|capacity"
    r"|forecast|prognos|expected|apparent|\b(min|max)(imum)?\b|specific|spezifisch"
)
_from_the_inverter = _like(r"\bp? ?ac\b|output")
_at_the_grid = _like(r"grid|netz")
_value = _like(r"^(value|state)\b")
says_counter = _like(
    r"cumul|kumul|lifetime|counter|z.?hler|register|reading|today|daily|\be ?(total|day)\b"
    r"|tages|gesamtertrag|meterstand|index"
)


def measure_of(name: str) -> Measure | None:
    if unit := unit_in(name):
        return unit.measure
    if _sunlight(name) or _plane(name) or re.match(r"g[bdr]? [inh]\b", words(name)):
        return Measure.IRRADIANCE
    return Measure.POWER if _power(name) else Measure.ENERGY if _energy(name) else None


def holds_something_else(name: str) -> bool:
    """Volts, degrees or money, whatever else its name says."""
    unit = unit_in(name)
    if unit and unit.measure is not Measure.PER_UNIT:
        return False
    bracketed = re.search(r"(?i)[(\[]\s*(k?v|a|\W?[cf]|hz|m/s|deg\w*|[$€£])\s*[)\]]", name)
    return _no_power(name) or (not measure_of(name) and bool(bracketed or _current(name)))


def called(names: Sequence[str], wanted: str) -> list[int]:
    """By the whole name, by some of its words, or as the next best, with no accents."""
    for plain in (words, lambda name: words(re.sub(r"[^ -~]", "", name))):
        asked, texts = plain(wanted), [plain(name) for name in names]
        same = [k for k, text in enumerate(texts) if text == asked]
        if asked and (
            found := same or [k for k, t in enumerate(texts) if f" {asked} " in f" {t} "]
        ):
            return found
    return []


def possible(names: Sequence[str], kind: str) -> list[int]:
    """Those that could be the `kind`, "pv" or "load", however well others are named."""
    found = [k for k, name in enumerate(names) if not holds_something_else(name)]
    found = [k for k in found if _could_be(names[k], kind) and not is_light(names[k])]
    return found if len(found) > 1 else plausible(names, kind)


def plausible(names: Sequence[str], kind: str) -> list[int]:
    """Of those, the ones that no other is better than."""
    found = [k for k, name in enumerate(names) if not holds_something_else(name)]
    if len(names) == 1 or (len(found) == 1 and _at_the_grid(names[found[0]]) and kind == "pv"):
        return found  # in an inverter's own log, "grid power" is its output

    def narrowed(among: list[int], *tests: Callable[[str], bool]) -> list[int]:
        for test in tests:
            among = [k for k in among if test(names[k])] or among
        return among

    if values := [k for k in found if _value(names[k])]:
        return values
    light = [k for k in found if is_light(names[k])]
    rest = [k for k in found if k not in light and _could_be(names[k], kind)]
    hinted = _solar if kind == "pv" else _load
    # A share could be of anything, such as humidity.
    electric = [k for k in rest if measure_of(names[k]) in (Measure.POWER, Measure.ENERGY)]
    if known := [k for k in rest if k in electric or hinted(names[k]) or _bought(names[k])]:
        return narrowed(
            known,
            lambda name: not _second_best(name),
            lambda name: hinted(name) or (kind == "pv" and _from_the_inverter(name)),
            lambda name: measure_of(name) is not Measure.ENERGY,
            hinted,
        )
    if kind == "pv" and light:
        whole = [k for k in light if not _one_part(names[k]) and not _second_best(names[k])]
        return narrowed(whole, _plane, _horizontal)
    return narrowed(rest, lambda name: (unit := unit_in(name)) is not None and unit.symbol == "pu")


def parts_in_the_plane(names: Sequence[str]) -> list[int]:
    """PVGIS can give the beam, diffuse and reflected light in place of their sum."""
    found = [k for k, name in enumerate(names) if re.fullmatch(r"g[bdr] i", words(name))]
    return found if len(found) == 3 else []


def is_light(name: str) -> bool:
    return measure_of(name) in (Measure.IRRADIANCE, Measure.IRRADIATION)


def _could_be(name: str, kind: str) -> bool:
    if kind == "pv":
        of_the_house = _load(name) or _bought(name) or _at_the_grid(name)
        return not _elsewhere(name) and (_solar(name) or not of_the_house)
    return not _elsewhere(name) and (_load(name) or not _solar(name))
