"""Runs the scoreboard, and writes it or checks it: python -m tools.scoreboard"""

import os
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

import click

from edge_controller.base.errors import InputError, RunError
from hil_rig.cli.options import tell
from hil_rig.study.compare import compare
from hil_rig.study.evidence import Evidence
from hil_rig.study.goals import Goals
from hil_rig.study.trials import Failure, Submit, Trial
from hil_rig.study.workers import workers
from sim_plant.grid.feeder import Feeder
from sim_plant.scenario import Scenario, load_scenario
from tools import scoreboard_pages as pages

ROOT = Path(__file__).parents[1]
PAGE, README = ROOT / "docs/study/scoreboard.md", ROOT / "README.md"
SCENARIOS = ROOT.parent / "shared/scenarios"
_GOALS = Goals(out_pct=1.0, curtailed_pct=5.0)  # compare's own, by which it chooses the curve


@click.command()
@click.argument("only", metavar="[SCENARIO]...", nargs=-1)
@click.option("--check", is_flag=True, help="Write nothing, and fail if either is stale.")
@click.option("--jobs", type=click.IntRange(1), help="Runs at once; by default, one a core.")
def main(only: tuple[str, ...], check: bool, jobs: int | None) -> None:
    """Write the scoreboard's page and the README's table.

    Name scenarios, such as field/ieee37, to run only those and keep the other rows.
    """
    files = [*SCENARIOS.glob("*.toml"), *SCENARIOS.glob("field/*.toml")]
    paths = {str(path.relative_to(SCENARIOS).with_suffix("")): path for path in sorted(files)}
    if not paths and check and not os.environ.get("VOLTWARDEN_NO_SKIPS"):  # as the tests do
        tell(f"Skipped: the scoreboard is not checked, since {SCENARIOS} is absent.")
        return
    if not paths:
        raise click.ClickException(f"There are no scenarios in {SCENARIOS}.")
    if unknown := set(only) - set(paths):
        raise click.UsageError(f"There is no scenario {min(unknown)}. Try: {', '.join(paths)}.")
    try:
        fresh = _run({name: load_scenario(paths[name]) for name in only or paths}, jobs)
    except (InputError, RunError) as error:
        raise click.ClickException(str(error)) from None
    page = PAGE.read_text(encoding="utf-8") if PAGE.exists() else ""
    readme, written = README.read_text(encoding="utf-8"), pages.from_page(page)
    if check:
        stale = [f"{name} is no scenario." for name in written if name not in paths]
        stale += pages.differences(written, fresh)
        if stale := stale or _edited(page, readme):
            raise click.ClickException("\n".join([*stale, "Run: make scoreboard"]))
        tell("The scoreboard is fresh.")
    else:
        board = {**{name: written[name] for name in written if name in paths}, **fresh}
        PAGE.write_text(pages.as_page(board), encoding="utf-8")
        README.write_text(pages.with_headlines(readme, board), encoding="utf-8")


def _edited(page: str, readme: str) -> list[str]:
    board, found = pages.from_page(page), []
    if page != pages.as_page(board):
        found.append(f"{PAGE.name} is not as it would be written.")
    if readme != pages.with_headlines(readme, board):
        found.append(f"The table in {README.name} does not agree with {PAGE.name}.")
    return found


def _run(scenarios: Mapping[str, Scenario], jobs: int | None) -> pages.Board:
    """The longest first, so that no core is left with a long run at the end."""
    sizes = {name: each.steps * len(Feeder(each).sites) for name, each in scenarios.items()}
    names = sorted(sizes, key=sizes.__getitem__, reverse=True)
    # A thread only waits for its runs. The second keeps the cores busy as the first one's end.
    threads = ThreadPoolExecutor(2)
    with workers(scenarios.values(), pages.LAWS, jobs, None, tell) as submit:
        try:
            sections = threads.map(lambda name: _section(name, scenarios[name], submit), names)
            return dict(zip(names, sections, strict=True))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


def _section(name: str, scenario: Scenario, submit: Submit) -> pages.Section:
    """Through `compare`, so that the tuned curve is the one that a user would get."""

    def submit_if_shown(trial: Trial) -> Future[Evidence | Failure]:
        if trial.law in pages.LAWS:
            return submit(trial)
        skipped: Future[Evidence | Failure] = Future()
        skipped.set_result(Failure("It is not on the scoreboard."))
        return skipped

    found = compare({"": scenario}, pages.LAWS, _GOALS, submit_if_shown, lambda line: None)
    rows = {}
    for law in pages.LAWS:
        if law in found.failures:
            raise RunError(f"{name}: {law} did not run. {found.failures[law].reason}")
        if (run := found.runs[law]).law_failures:
            raise RunError(f"{name}: {run.law_failures[0]}")
        figures = asdict(run.scores) | asdict(run.figures)
        rows[law] = {key: figures[key] for key in pages.COLUMNS}
    tell(f"{name} is done.")
    first_line = scenario.path.read_text(encoding="utf-8").partition("\n")[0]
    return pages.Section(first_line[1:].strip() if first_line.startswith("#") else "", rows)


if __name__ == "__main__":
    main()
