"""`edge-controller set`."""

import difflib
import json
import math
import shlex
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict

import click

from edge_controller.base.cli import run_until_signal
from edge_controller.base.errors import InputError, RunError
from edge_controller.base.text import printable, some
from edge_controller.cli.options import broker_argument, json_option, wait_option
from edge_controller.control.alarms import ALARMS
from edge_controller.fleet.changing import Change, standing
from edge_controller.fleet.desk import Desk, Event, open_desk
from edge_controller.fleet.overview import natural
from edge_controller.fleet.roll import Roll, check_names
from edge_controller.fleet.rollout import Options, Outcome, Rollout, parse_stages
from edge_controller.site.remote_table import CHOICES, CONTROL_KEYS, Values

_WATCH_S = 300  # over twice as long as the slowest alarm takes
_WORDS = {
    "ready": "would change",
    "silent": "no answer",
    "sent": "sent, but not confirmed",
    "holding": "changed, but a device has not been released yet",
}


@click.command("set")
@broker_argument
@click.argument("pairs", metavar="[KEY=VALUE]...", nargs=-1)
@click.option("--site", "sites", metavar="NAME", multiple=True, help="A site. Repeatable.")
@click.option("--group", "groups", metavar="NAME", multiple=True, help="A group. Repeatable.")
@click.option("--all", "everyone", is_flag=True, help="Every site.")
@click.option("--plan", is_flag=True, help="Send the numbers that hil-rig plan last wrote.")
@click.option("--reset", is_flag=True, help="Return to the values in the site files.")
@click.option("--undo", is_flag=True, help="Take back the last change that was made from here.")
@click.option("--history", is_flag=True, help="Only list the changes that were made from here.")
@click.option("--dry-run", is_flag=True, help="Have each site check it, and change nothing.")
@click.option("--partial", is_flag=True, help="Go on without the sites that fail the check.")
@click.option("--stages", metavar="1,10%,50%", help="How many sites have it after each stage.")
@click.option(
    "--watch",
    "watch_s",
    metavar="SECONDS",
    type=click.IntRange(1, 7 * 86400),
    help=f"How long each stage must raise no new alarm.  [default: {_WATCH_S}]",
)
@click.option("--ignore", metavar="CODE", multiple=True, help="An alarm that halts no stage.")
@wait_option
@json_option
def set_command(
    where: str,
    pairs: tuple[str, ...],
    sites: tuple[str, ...],
    groups: tuple[str, ...],
    everyone: bool,
    plan: bool,
    reset: bool,
    undo: bool,
    history: bool,
    dry_run: bool,
    partial: bool,
    stages: str | None,
    watch_s: int | None,
    ignore: tuple[str, ...],
    wait_s: int,
    as_json: bool,
) -> None:
    """Change sites from the desk, within what their files allow.

    The keys are mode, law, v_min_pu, v_max_pu, margin_pu and max_energy_loss_pct.
    """
    if bool(pairs or plan or reset) + undo + history != 1:
        raise InputError(
            "Give either what to change (KEY=VALUE, --plan, --reset), or --undo, or --history."
        )
    if (everyone and (sites or groups)) or not (everyone or sites or groups or undo or history):
        raise InputError("Give either --site NAME, --group NAME or --all.")
    if history and (dry_run or partial or stages):
        raise InputError("--history only lists. Leave out --dry-run, --partial and --stages.")
    if (watch_s or ignore) and not stages:
        raise InputError("--watch and --ignore are for a staged change. Give --stages too.")
    for code in set(ignore) - ALARMS.keys():
        raise InputError(f"There is no alarm {code!r:.64}. {_nearest(code, list(ALARMS))}")
    desk, values = open_desk(where), _values(pairs)
    check_names(Roll(desk), sites, where)
    if history:
        _list([e for e in _events(desk, sites, groups) if e.result != "unchanged"], as_json)
        return
    if undo:
        change, sites = _undoing(desk, sites, groups)
        groups = ()
    else:
        plans = {n: s.plan for n, s in desk.planned().sites.items() if s.plan} if plan else None
        if plan and not plans:
            raise InputError(f"There is no plan beside {where}. Run hil-rig plan --update.")
        change = Change(values=values, plans=plans, reset=reset)
        change = change.after(_events(desk, (), ()), [sorted(sites), sorted(groups)])
    options = Options(
        sites=sites,
        groups=groups,
        dry_run=dry_run,
        partial=partial or undo,  # a site that is off must not bar the others' way back
        stages=parse_stages(stages) if stages else (),
        watch_s=watch_s or _WATCH_S,
        ignore=ignore,
        wait_s=wait_s,
    )
    _carry_out(desk, change, options, where, as_json)


def _undoing(
    desk: Desk, sites: Sequence[str], groups: Sequence[str]
) -> tuple[Change, tuple[str, ...]]:
    """The newest change that stands there, and its sites. One that is gone can undo nothing."""
    events = _events(desk, sites, groups)
    gone = {*desk.planned().revoked, *desk.forgotten()}
    if not (changes := standing(event for event in events if event.site not in gone)):
        raise InputError(
            "This desk has no change to undo there. --reset returns to the site files."
        )
    newest, where = changes.popitem()
    return Change(undo=newest), tuple(where)


def _carry_out(desk: Desk, change: Change, options: Options, where: str, as_json: bool) -> None:
    rollout = Rollout(desk, change, options, lambda news: click.echo(news, err=as_json))
    halt = None
    try:
        run_until_signal(rollout.run())
    except RunError as error:
        halt = str(error)
    outcomes = sorted(rollout.outcomes.values(), key=lambda o: (o.ok, natural(o.site)))
    if as_json:
        rows = [asdict(outcome) | {"ok": outcome.ok} for outcome in outcomes]
        document = {"change": change.id, "undoes": change.undo, "halted": halt, "sites": rows}
        click.echo(json.dumps(document, indent=2))
    elif outcomes:
        _show(outcomes, change, options.dry_run)
    if halt:
        made = not change.undo and any(o.result in ("changed", "sent", "holding") for o in outcomes)
        way_back = f"\nTo take it back: edge-controller set {shlex.quote(where)} --undo"
        raise RunError(halt + way_back * made)
    if not all(outcome.ok for outcome in outcomes):
        if change.undo and not options.dry_run:
            raise RunError("The next --undo tries those again. To pass them, name other sites.")
        raise SystemExit(1)


def _show(outcomes: Sequence[Outcome], change: Change, dry_run: bool) -> None:
    """Sites that fared alike share a line. Each one in trouble is named."""
    words = _WORDS | ({} if dry_run else {"ready": "not yet changed"})
    alike: dict[tuple[str, str, bool], list[str]] = {}
    for outcome in outcomes:
        alike.setdefault((outcome.result, outcome.detail, outcome.ok), []).append(outcome.site)
    for (result, detail, ok), names in alike.items():
        said = f"{words.get(result, result)}: {detail}".rstrip(" :.")
        click.echo(f"{some(names) if ok else ', '.join(names)}: {said}.")
    counts = Counter(words.get(outcome.result, outcome.result) for outcome in outcomes)
    title = f"Undo of {change.undo}" if change.undo else f"Change {change.id}"
    title = "Dry run" if dry_run else title
    click.echo(f"{title}: {'; '.join(f'{count} {word}' for word, count in counts.items())}.")


def _events(desk: Desk, sites: Sequence[str], groups: Sequence[str]) -> list[Event]:
    try:
        events = desk.events()
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Check that file.") from None
    return [e for e in events if e.site in sites or e.group in groups or not (sites or groups)]


def _list(events: Sequence[Event], as_json: bool) -> None:
    events = list({(event.change, event.site): event for event in events}.values())
    if as_json:
        click.echo(json.dumps({"events": [e.model_dump(mode="json") for e in events]}, indent=2))
        return
    alike: dict[tuple[str, str, str], list[Event]] = {}
    for event in events:
        alike.setdefault((event.change, event.result, event.detail), []).append(event)
    for first, *rest in alike.values():
        names = some([event.site for event in (first, *rest)])
        said = f"{_WORDS.get(first.result, first.result)}: {first.detail}".rstrip(" :.")
        title = first.change + f" (undoes {first.undoes})" * bool(first.undoes)
        click.echo(printable(f"{first.time:%F %T} UTC, {first.by}, {title}: {names}: {said}."))
    if not events:
        click.echo("This desk has made no change there.")


def _values(pairs: Sequence[str]) -> Values:
    values: Values = {}
    for pair in pairs:
        key, _, text = (part.strip().strip("\"'") for part in pair.partition("="))
        if key not in CONTROL_KEYS:
            raise InputError(f"{key!r:.64} cannot be set. {_nearest(key, CONTROL_KEYS)}")
        if key in values or not text or len(text) > 64:
            raise InputError(f"Give {key} one value, as {key}=VALUE with no spaces.")
        values[key] = text if key in CHOICES else _number(key, text)
    return values


def _number(key: str, text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    raise InputError(f"{key} is {text!r}. Give a number with no unit, and decimals with a point.")


def _nearest(word: str, known: Sequence[str]) -> str:
    near = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean {near[0]}?" if near else f"Give one of: {', '.join(known)}."
