"""The operator's changes to one site, which lie over its file. It has no I/O."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from edge_controller.site.remote_table import RemoteSettings, Values, digest_of

Plan = dict[str, Any]
MOST_UNDOS = 10
_CONFIG = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Step(BaseModel):
    model_config = _CONFIG

    id: str = ""  # of the change that led here
    overrides: Values = {}


class Changes(BaseModel):
    model_config = _CONFIG

    version: Literal[1] = 1
    revision: int = 0  # it counts every change and undo, so that a message cannot act twice
    last_id: str = ""
    written: Values = {}  # the file's own values, which the steps were made against
    steps: list[Step] = Field([Step()], min_length=1)  # the last is in force
    plans: dict[str, Plan] = {}  # by digest

    @property
    def overrides(self) -> Values:
        return self.steps[-1].overrides

    def over(self, document: dict[str, Any]) -> dict[str, Any]:
        control = {key: value for key, value in self.overrides.items() if key != "plan"}
        plan = {"plan": self.plans[str(self.overrides["plan"])]} if "plan" in self.overrides else {}
        return document | plan | {"control": document.get("control", {}) | control}

    def fitted(self, written: Values, remote: RemoteSettings | None) -> "Changes":
        """The file has the last word: an edit of a key, or of its bounds, ends a change to it."""

        def stands(key: str, value: str | float | None) -> bool:
            if remote is None or remote.objection(key, value):
                return False
            return self.written.get(key) == written[key] and (key != "plan" or value in self.plans)

        steps = [
            Step(id=step.id, overrides={k: v for k, v in step.overrides.items() if stands(k, v)})
            for step in self.steps
        ]
        return self._with(steps, written=written)

    def mode_only(self) -> "Changes":
        """For when the rest cannot be used. Each step stays, so that it can still be undone."""
        steps = [
            Step(id=step.id, overrides={k: v for k, v in step.overrides.items() if k == "mode"})
            for step in self.steps
        ]
        return self._with(steps)

    def in_shadow(self) -> "Changes":
        return self._with([Step(overrides={"mode": "shadow"})])

    def then(self, change_id: str, values: Values, plan: Plan | None, reset: bool) -> "Changes":
        """A key that returns to the file's value is overridden no longer."""
        wanted, plans = ({} if reset else self.overrides) | values, {}
        if plan is not None:
            wanted["plan"] = digest = str(digest_of(plan))
            plans[digest] = plan
        overrides = {key: value for key, value in wanted.items() if value != self.written.get(key)}
        steps = [*self.steps[-MOST_UNDOS:], Step(id=change_id, overrides=overrides)]
        return self._with(steps, plans, revision=self.revision + 1, last_id=change_id)

    def undone(self, change_id: str) -> "Changes":
        steps = [step for step in self.steps if step.id != self.steps[-1].id]  # it may be repeated
        return self._with(steps, revision=self.revision + 1, last_id=change_id)

    def _with(
        self, steps: list[Step], plans: dict[str, Plan] | None = None, **more: object
    ) -> "Changes":
        used = {step.overrides.get("plan") for step in steps}
        kept = {key: plan for key, plan in (self.plans | (plans or {})).items() if key in used}
        return self.model_copy(update={"steps": steps, "plans": kept, **more})
