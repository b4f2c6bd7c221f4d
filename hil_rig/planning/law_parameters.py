"""The parameters that a law has in its planned site files. The plans' own models say which."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from edge_controller.laws import COORDINATED, FIELD_LAWS, LAWS, PLANNED_LAWS, role_class
from edge_controller.laws.field_plan import FieldPlan
from edge_controller.laws.roles import FROM_THE_FEEDER, About, Plan
from edge_controller.site.file import ControlSettings
from edge_controller.site.law_loader import find_chain
from hil_rig.planning.own_law import what_it_reads
from hil_rig.planning.site_files import Document

OPTIONS = "options"
# The keys of [control] that shape what a law does.
_CONTROL = {
    "margin_pu": About("pu", "how far inside the limits it aims"),
    "max_var_pu": About("pu of kVA", "the most vars that it may use"),
    "max_curtail_pu": About("pu of watts", "the deepest cut that it may make"),
    "ramp_pu_per_s": About("pu/s", "how fast its set-points may move"),
    "dead_band_pu": About("pu", "the least change that is written"),
}
_CURTAILING = (*FIELD_LAWS, COORDINATED, "dual-ascent")
_UNITS = ("pu", "s", "kW", "kvar", "kVA")  # as they end a name


@dataclass(frozen=True, slots=True, kw_only=True)
class Parameter:
    role: str  # or the table, for [control] and its options
    path: tuple[str, ...]  # in a site file
    about: About
    default: object  # where the file leaves it out
    documents: Collection[Document]

    @property
    def name(self) -> str:
        return self.path[-1]

    def answers_to(self, name: str) -> bool:
        return name in (self.name, f"{self.role}.{self.name}")

    def value_in(self, document: Document) -> object:
        try:
            return reduce(getitem, self.path, document)
        except KeyError:
            return self.default

    def planned(self) -> str:
        """In words, since each site may have its own."""
        values = [self.value_in(document) for document in self.documents]
        numbers = sorted(v for v in values if isinstance(v, int | float) and is_number(v))
        if len(numbers) == len(values):
            return " to ".join(dict.fromkeys(f"{v:.4g}" for v in (numbers[0], numbers[-1])))
        return " or ".join([*dict.fromkeys(map(in_words, values))][:3])


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def in_words(value: object) -> str:
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def plan_model(document: Document) -> type[Plan]:
    law, role = document["control"]["law"], document["control"].get("role", "site")
    return role_class(law, role).plan_type if law in PLANNED_LAWS else FieldPlan


def parameters_of(documents: Collection[Document], given: Mapping[str, Any]) -> list[Parameter]:
    """Those that can have an effect. A user's law may need the `given` options to show its own."""
    by_role: dict[str, list[Document]] = defaultdict(list)
    for document in documents:
        by_role[document["control"].get("role", "site")].append(document)
    if not documents:
        return []
    control = by_role["site"][0]["control"]
    law = control["law"]
    found = [
        parameter
        for role, own in by_role.items()
        for parameter in _in_table(plan_model(own[0]), ("plan",), law, role, own)
    ]
    aims = all(parameter.name != "target_pu" for parameter in found)
    curtails = law in _CURTAILING
    if law not in LAWS:
        others = {*_CONTROL, *FieldPlan.model_fields}
        declared = control.get(OPTIONS, {})
        extra = {name: value for name, value in given.items() if name not in others}
        read = what_it_reads(find_chain(law, Path())[0].kind, declared, extra)
        aims = not read.fields.isdisjoint({"target_low_pu", "target_high_pu"})
        curtails = read.curtails
        found = [
            Parameter(
                role=OPTIONS,
                path=("control", OPTIONS, name),
                about=About("", "in [control.options]"),
                default=default,
                documents=documents,
            )
            for name, default in read.options.items()
        ] + [parameter for parameter in found if parameter.name in read.fields]
    return found + [
        Parameter(
            role="control",
            path=("control", name),
            about=about,
            default=ControlSettings.model_fields[name].default,
            documents=documents,
        )
        for name, about in _CONTROL.items()
        if {"margin_pu": aims, "max_curtail_pu": curtails}.get(name, True)
    ]


def _in_table(
    model: type[BaseModel], path: tuple[str, ...], law: str, role: str, documents: list[Document]
) -> Iterator[Parameter]:
    """Each number, switch and choice, unless it describes the feeder. A list or a name does."""
    for name, field in model.model_fields.items():
        kind, *others = _kinds(field.annotation)
        about = next((m for m in field.metadata if isinstance(m, About)), None)
        if FROM_THE_FEEDER in field.metadata or (about and about.law not in (None, law)):
            continue
        if get_origin(kind) is None and issubclass(kind, Plan):
            if having := [d for d in documents if name in reduce(getitem, path, d)]:
                yield from _in_table(kind, (*path, name), law, role, having)
        elif all(k in (bool, int, float) or get_origin(k) is Literal for k in (kind, *others)):
            unit = next((unit for unit in _UNITS if name.endswith(f"_{unit.lower()}")), "")
            yield Parameter(
                role=role,
                path=(*path, name),
                about=about or About(unit, field.description or ""),
                default=None if field.is_required() else field.default,
                documents=documents,
            )


def _kinds(annotation: Any) -> list[Any]:
    """The types that it allows, less None."""
    if get_origin(annotation) is Annotated:
        return _kinds(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for each in get_args(annotation) for kind in _kinds(each)]
    return [] if annotation is NoneType else [annotation]
