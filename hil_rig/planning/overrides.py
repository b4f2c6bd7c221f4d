"""`--set NAME=VALUE`: change a law's parameters in its planned site files, and check them."""

import difflib
import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from pydantic import ValidationError

from edge_controller.base.errors import InputError
from edge_controller.base.text import printable
from edge_controller.site.file import ControlSettings
from hil_rig.planning.law_parameters import (
    OPTIONS,
    Parameter,
    in_words,
    is_number,
    parameters_of,
    plan_model,
)
from hil_rig.planning.site_files import Document

Value = bool | int | float | str | None
_WORDS: dict[str, Value] = {"true": True, "false": False, "none": None}
_LONGEST = 200  # of a name, and of a value


@dataclass(frozen=True, slots=True)
class Override:
    name: str
    text: str  # as the user wrote it

    def __str__(self) -> str:
        return f"{self.name}={self.text}"

    @property
    def value(self) -> Value:
        if (number := _number(self.text)) is not None:
            return number
        return _WORDS.get(self.text.lower(), self.text)

    @property
    def factor(self) -> float | None:
        """`2x` is twice what was planned, at each site."""
        return _number(self.text[:-1]) if self.text.endswith(("x", "X")) else None


def parse_overrides(words: Sequence[str]) -> list[Override]:
    found: dict[str, Override] = {}
    for word in words:
        name, _, text = (printable(part).strip() for part in word.partition("="))
        if max(len(name), *map(len, text.split(","))) > _LONGEST:
            raise InputError(f"--set: a name or a value has over {_LONGEST} characters.")
        if name in found:
            raise InputError(f"--set names {name} twice. Keep one of the two.")
        found[name] = Override(name, text)
    return [*found.values()]


def parameters_for(
    documents: Collection[Document], overrides: Sequence[Override]
) -> list[Parameter]:
    given = {override.name.removeprefix(f"{OPTIONS}."): override.value for override in overrides}
    return parameters_of(documents, given)


def apply_overrides(
    law: str, documents: Collection[Document], overrides: Sequence[Override]
) -> list[str]:
    """Changes the documents, and gives a sentence for each change. The rest stays as planned."""
    if not overrides:
        return []
    parameters, told, changed = parameters_for(documents, overrides), [], []
    check_names(overrides, {law: parameters})
    for override in overrides:
        for parameter in (p for p in parameters if p.answers_to(override.name)):
            role = parameter.role if parameter.path[0] == "plan" else "site"
            count = len(parameter.documents)
            told.append(
                f"Set {parameter.name} to {override.text} in {count} {role} "
                f"file{'s' * (count > 1)}, in place of {parameter.planned()}."
            )
            _set(parameter, override)
            changed.append(parameter)
    _check(documents, overrides)
    for parameter in (p for p in changed if p.about.needs):
        if not any(document["plan"].get(parameter.about.needs) for document in parameter.documents):
            raise InputError(
                f"--set {parameter.name} does nothing without {parameter.about.needs}. "
                f"Add --set {parameter.about.needs}=true."
            )
    return told


def check_names(overrides: Sequence[Override], by_law: Mapping[str, Sequence[Parameter]]) -> None:
    """Each must be a parameter of at least one law."""
    every = [parameter for parameters in by_law.values() for parameter in parameters]
    for name in (override.name for override in overrides):
        if not any(parameter.answers_to(name) for parameter in every):
            near = difflib.get_close_matches(name.lower(), [p.name for p in every], n=1)
            hint = f" Did you mean {near[0]}?" if near else ""
            lists = [_listed(law, parameters) for law, parameters in by_law.items()]
            raise InputError("\n".join([f'--set: there is no parameter "{name}".{hint}', *lists]))


def _listed(law: str, parameters: Sequence[Parameter]) -> str:
    if not parameters:
        return f"{law} runs on no gateway here, so it has none."
    rows = [("name", "unit", "default", "of", "meaning")] + [
        (p.name, p.about.unit or "-", p.planned(), p.role, p.about.meaning) for p in parameters
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n  ".join([f"On this scenario, {law} has:", *map(printable, lines)])


def _set(parameter: Parameter, override: Override) -> None:
    if not override.text:
        raise InputError(f"--set {override.name} has no value. Write {override.name}=VALUE.")
    planned = [parameter.value_in(document) for document in parameter.documents]
    is_text = isinstance(planned[0], str)
    if override.factor is not None and not is_text and not any(p for p in planned if is_number(p)):
        raise InputError(
            f"--set {override}: it is {parameter.planned()}, which has no multiple. Give a value."
        )
    for document, before in zip(parameter.documents, planned, strict=True):
        value: object = override.text if is_text else override.value
        if override.factor is not None and not is_text:
            value = _times(before, override.factor)
        table = document
        for key in parameter.path[:-1]:
            table = table.setdefault(key, {})
        if parameter.role == OPTIONS:
            _check_option(override, before, value)
        if value is None and parameter.default is None:
            table.pop(parameter.name, None)  # TOML has no word for it
        elif value is None:
            raise InputError(f"--set {override}: it cannot be left out. Give a value.")
        else:
            table[parameter.name] = value


def _times(value: object, factor: float) -> object:
    if not isinstance(value, int | float):
        return value
    product = float(value * factor)
    return int(product) if isinstance(value, int) and product.is_integer() else product


def _check_option(override: Override, before: object, value: object) -> None:
    """A user's law has no model, so its default says which kind of value it takes."""
    if is_number(before) and not is_number(value):
        raise InputError(f"--set {override}: it must be a number, like {in_words(before)}.")
    if isinstance(before, bool) and not isinstance(value, bool):
        raise InputError(f"--set {override}: it must be true or false.")


def _check(documents: Collection[Document], overrides: Sequence[Override]) -> None:
    """As a gateway would."""
    try:
        for document in documents:
            ControlSettings.model_validate(document["control"])
            plan_model(document).model_validate(document["plan"])
    except ValidationError as error:
        mistake = error.errors()[0]
        blamed = [o for o in overrides if o.name.rpartition(".")[2] in mistake["loc"]] or overrides
        reason = re.sub(r"^Input should", "it must", mistake["msg"].removeprefix("Value error, "))
        if mistake["type"] == "missing":
            reason = "it cannot be left out. Give a value"
        elif mistake["type"] == "bool_type":
            reason = "it must be true or false"
        elif "," in blamed[0].text:
            reason += ". Decimals take a point, and a list of values is for hil-rig compare"
        raise InputError(f"--set {' '.join(map(str, blamed))}: {reason.rstrip('.')}.") from None


def _number(text: str) -> int | float | None:
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return int(text) if text.lstrip("+-").isdecimal() else number
    return None
