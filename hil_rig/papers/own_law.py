"""A user's own law on a paper's case, behind the daemon's own fall-back chain.

    sites = OwnSites(data.law, kva, sensitivity)
    output_kva = sites.output_kva(available_kw)       # under the set-points in force
    output_kva = sites.step(v_pu, available_kw)       # one cycle of every site
    yield sites.row(case, "kW lost", its_kw, beside=("dual-ascent", papers_kw))

`loop.OwnLoop` closes that loop on a balanced network.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from edge_controller.api import Parameters, Request
from edge_controller.base.errors import InputError
from edge_controller.base.text import printable
from edge_controller.control.alarms import Alarm
from edge_controller.control.fallback import ChainedLaw, FallbackChain
from edge_controller.control.image import Pcc, ProcessImage
from edge_controller.control.signals import NO_REQUEST, Values
from edge_controller.site.law_loader import find_chain
from hil_rig.papers.results import Row, rounded
from hil_rig.planning.law_parameters import in_words, is_number
from hil_rig.planning.network import Array, Complex
from hil_rig.planning.overrides import Override, parse_overrides
from hil_rig.planning.own_law import what_it_reads


@dataclass(slots=True)
class OwnLaw:
    name: str  # as the user wrote it
    chain: Sequence[ChainedLaw]
    options: Mapping[str, float | str | bool]
    alarms: list[str] = field(default_factory=list)  # each different failure, once

    @classmethod
    def load(cls, name: str, settings: Sequence[str] = ()) -> "OwnLaw":
        """`settings` are its options, as NAME=VALUE."""
        chain = [
            ChainedLaw(name=law.name, make=law.kind, uses_peers=law.uses_peers)
            for law in find_chain(name, Path())
        ]
        return cls(name, chain, _options(name, chain[0].make, parse_overrides(settings)))


def _options(law: str, kind: object, overrides: Sequence[Override]) -> dict[str, Any]:
    given = {override.name: override.value for override in overrides}
    defaults = what_it_reads(kind, {}, given).options if given else {}
    for override in overrides:
        if override.name not in defaults:
            known = [f"{name} (default {in_words(value)})" for name, value in defaults.items()]
            raise InputError(
                f'--set: {law} has no option "{override.name}". '
                f"It reads {printable(', '.join(known)) or 'none'}."
            )
        default = defaults[override.name]
        if isinstance(default, str):
            given[override.name] = override.text
        elif default is not None and (
            is_number(default) != is_number(override.value)
            or isinstance(default, bool) != isinstance(override.value, bool)
        ):
            raise InputError(f"--set {override}: give a value like {in_words(default)}.")
    return {name: value for name, value in given.items() if value is not None}


@dataclass(slots=True)
class _Inbox:
    heard: Mapping[str, Request] | None

    def requests(self, now_s: float) -> Mapping[str, Request] | None:
        return self.heard

    def deepest_cut_pu(self) -> float:
        return max((request.curtail_pu for request in (self.heard or {}).values()), default=0.0)

    def values(self, now_s: float) -> Mapping[str, Values]:
        return {}

    def alarms(self) -> list[Alarm]:
        return []


class OwnSites:
    """One object of the law at each site, with the papers' exact meters and instant inverters.

    `sensitivity` is dV/dP + j dV/dQ among the sites, as `Network.sensitivity` gives it. A site's
    var limit is what its kVA circle leaves, unless `limit_kvar` fixes it. Sites with the same entry
    in `groups`, such as their phase, are peers, and hear each other a cycle later.
    """

    def __init__(
        self,
        law: OwnLaw,
        kva: Array,
        sensitivity: Complex,
        *,
        rated_kw: Array | float | None = None,  # the kVA, if not given
        limit_kvar: Array | float | None = None,
        groups: Sequence[Hashable] | None = None,
        period_s: float = 1.0,
    ) -> None:
        self._law, self._kva, self._limit_kvar = law, kva, limit_kvar
        self._rated_kw = np.broadcast_to(kva if rated_kw is None else rated_kw, len(kva))
        labels = list(groups or [0] * len(kva))
        together = np.array([[a == b for b in labels] for a in labels])
        self._peers = [
            np.flatnonzero(row).tolist() for row in together & ~np.eye(len(kva), dtype=bool)
        ]
        full_kvar = np.broadcast_to(kva if limit_kvar is None else limit_kvar, len(kva))
        var_pu = (together * sensitivity.imag) @ full_kvar
        watt_pu = (together * sensitivity.real) @ self._rated_kw
        common = Parameters(period_s=period_s, response_s=0.0, options=law.options)
        self._chains = [
            FallbackChain(law.chain, replace(common, var_authority_pu=q, watt_authority_pu=p))
            for q, p in zip(var_pu.tolist(), watt_pu.tolist(), strict=True)
        ]
        self._image = ProcessImage(inverters=[])
        self._share, self._cap_pu = np.zeros(len(kva)), np.ones(len(kva))
        self._asking: dict[int, Request] = {}

    def output_kva(self, available_kw: Array | float) -> Complex:
        p_kw = np.minimum(available_kw, self._cap_pu * self._rated_kw)
        room_kvar = np.sqrt(np.maximum(self._kva**2 - p_kw**2, 0))
        limit_kvar = room_kvar if self._limit_kvar is None else self._limit_kvar
        output_kva: Complex = p_kw + 1j * self._share * limit_kvar
        return output_kva

    def step(self, v_pu: Array, available_kw: Array | float) -> Complex:
        """`v_pu` has an entry for each site."""
        p_pu = (self.output_kva(available_kw).real / self._rated_kw).tolist()
        asked, self._asking = self._asking, {}
        for k, (chain, own_pu) in enumerate(zip(self._chains, v_pu.tolist(), strict=True)):
            peers = self._peers[k]
            heard = {f"site-{j}": asked[j] for j in peers if j in asked} if asked else {}
            self._image.pcc = Pcc(own_pu, own_pu, p_pu[k])
            decision = chain.step(self._image, _Inbox(heard if peers else None))
            self._share[k], self._cap_pu[k] = decision.var_share, decision.cap_pu
            if decision.request != NO_REQUEST:
                self._asking[k] = decision.request
        return self.output_kva(available_kw)

    def row(
        self, case: str, quantity: str, measured: float, beside: tuple[str, float], note: str = ""
    ) -> Row:
        """`beside` is the paper's method and its result. It is ok unless the law failed."""
        alarms = [f"{a.text} [{a.code}]" for chain in self._chains for a in chain.alarms()]
        if alarms:
            note = f"{alarms[0]} It failed at {len(alarms)} of {len(self._chains)} sites. {note}"
            self._law.alarms += [alarms[0]] * (alarms[0] not in self._law.alarms)
        return Row(
            case=case,
            quantity=f"{self._law.name}: {quantity}",
            published="not given",
            expected=rounded(beside[1]),
            tolerance=f"beside {beside[0]}",
            measured=rounded(measured),
            ok=not alarms and rounded(measured) is not None,
            note=note.strip(),
            printed=None,
            verdict="ours",
        )
