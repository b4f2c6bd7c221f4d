"""A site's end of a change from the desk: check it, keep it, apply it, and answer."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import from_json

from edge_controller.base import disk
from edge_controller.base.errors import InputError
from edge_controller.base.text import printable
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.mqtt.change_messages import LIMIT_BYTES, Reply, Request
from edge_controller.site.build import Loaded, load
from edge_controller.site.changes import MOST_UNDOS, Changes, Plan
from edge_controller.site.file import SiteFile
from edge_controller.site.remote_table import CONTROL_KEYS, Values, differences

log = logging.getLogger(__name__)

_LONGEST_DETAIL = 1000
Result = Literal["changed", "unchanged", "refused"]


class _Line(BaseModel):
    """Of the site's own record."""

    model_config = ConfigDict(defer_build=True)

    version: Literal[1] = 1
    time: datetime
    change: str
    before: Values
    after: Values


class Remote:
    def __init__(
        self,
        site: Callable[[], SiteFile],
        apply: Callable[[Loaded], Awaitable[None]],
        send: Callable[[str, str], None],
        reloading: asyncio.Lock,
    ) -> None:
        self._site, self._apply, self._send, self._reloading = site, apply, send, reloading
        self._parts: dict[int, Request] = {}
        self._whole: asyncio.Queue[list[Request]] = asyncio.Queue(4)

    def alarms(self) -> list[Alarm]:
        reason = self._site().dropped
        return [alarm("change-dropped", reason=reason)] if reason else []

    def hear(self, payload: bytes) -> None:
        """What is dropped here gets no answer, and the desk sends it again."""
        try:
            request = Request.model_validate_json(payload[:LIMIT_BYTES])
        except ValidationError:
            log.warning("%s: A change from the desk was not understood.", self._site().name)
            return
        alike = request.id, request.revision, request.parts
        self._parts = {k: r for k, r in self._parts.items() if (r.id, r.revision, r.parts) == alike}
        self._parts[request.part] = request
        if all(k in self._parts for k in range(request.parts)):
            if not self._whole.full():
                self._whole.put_nowait([self._parts[k] for k in range(request.parts)])
            self._parts = {}

    async def run(self) -> None:
        async with self._reloading:
            await self.settle()
        while True:
            parts = await self._whole.get()
            request, plan_text = parts[0], "".join(part.plan for part in parts)
            async with self._reloading:
                result, detail = await self._take(request, plan_text)
            site = self._site()
            reply = Reply(
                version=1,
                site=site.name,
                id=request.id,
                dry_run=request.dry_run,
                result=result,
                detail=detail,
                mode=site.control.mode,
                revision=site.changes.revision,
                overrides=site.changes.overrides,
            )
            self._send(f"answer/{site.name}", reply.model_dump_json())

    async def settle(self) -> None:
        """After the file is read. A change that has lapsed must not return with a later edit."""
        site = self._site()
        if site.changes.overrides:
            log.info("%s: The operator has changed %s.", site.name, site.changed)
        if site.changes_lapsed:
            try:
                await asyncio.to_thread(_save, site)
            except InputError as error:
                log.warning("%s: %s", site.name, error)

    async def _take(self, request: Request, plan_text: str) -> tuple[Result, str]:
        site = self._site()
        if (request.id, request.revision) == (site.changes.last_id, site.changes.revision - 1):
            return "changed", ""  # again, since its answer was lost
        try:
            if not (loaded := await asyncio.to_thread(_checked, site, request, plan_text)):
                return "unchanged", ""
            detail = differences(site.values, loaded.file.values) or "no value differs"
            if request.dry_run:
                return "changed", detail
            await asyncio.to_thread(_save, loaded.file)
        except InputError as error:
            reason = printable(str(error).replace(f"{site.path}: ", "").replace("\n", " "))
            reason = reason[:_LONGEST_DETAIL]
            log.warning(
                "%s: The operator's change %s is refused. %s", site.name, request.id, reason
            )
            return "refused", reason
        log.info("%s: The operator's change %s: %s.", site.name, request.id, detail)
        await self._apply(loaded)
        await asyncio.to_thread(_record, site, loaded.file, request.id)
        return "changed", detail


def _checked(site: SiteFile, request: Request, plan_text: str) -> Loaded | None:
    """The site as it would be, or None if it would be as it is."""
    if not site.remote:
        raise InputError("It takes no changes from the desk. Give its file a [remote] table.")
    if not request.dry_run and request.revision != site.changes.revision:
        raise InputError("It has been changed since the check. Give the command again.")
    if request.undo:
        changes = _undone(site.changes, request)
    else:
        for key in request.values.keys() - CONTROL_KEYS:
            raise InputError(f"{key!r:.64} cannot be set. Give one of: {', '.join(CONTROL_KEYS)}.")
        changes = site.changes.then(request.id, request.values, _plan(plan_text), request.reset)
        for key, value in changes.overrides.items() - site.changes.overrides.items():
            if objection := site.remote.objection(key, value):
                raise InputError(objection)
        if changes.overrides == site.changes.overrides and not site.dropped:
            return None
    return load(site.with_changes(changes)) if changes else None


def _undone(changes: Changes, request: Request) -> Changes | None:
    ids = [step.id for step in changes.steps]
    if request.undo not in ids:
        return None
    if request.undo != ids[-1]:
        raise InputError(f"The later change {ids[-1]} lies over it. Undo that first, or --reset.")
    if len(set(ids)) == 1:
        raise InputError(f"Only the last {MOST_UNDOS} changes can be undone. Set the values anew.")
    return changes.undone(request.id)


def _plan(text: str) -> Plan | None:
    if not text:
        return None
    with suppress(ValueError):
        if isinstance(plan := from_json(text, allow_inf_nan=False), dict):
            return plan
    raise InputError("The plan is not a table of finite numbers. Run hil-rig plan --update.")


def _save(site: SiteFile) -> None:
    try:
        disk.replace(site.changes_path, site.changes.model_dump_json())
    except OSError as error:
        raise InputError(
            f"{site.changes_path} cannot be written ({error.strerror}), so a restart would lose "
            "the change. Check the disk, and control.state_dir."
        ) from None


def _record(before: SiteFile, after: SiteFile, change_id: str) -> None:
    time = datetime.now(UTC).replace(microsecond=0)
    line = _Line(time=time, change=change_id, before=before.values, after=after.values)
    try:
        disk.append(path := after.changes_path.with_suffix(".jsonl"), [line])
    except OSError as error:
        log.warning("%s: %s cannot be written (%s).", after.name, path, error.strerror)
