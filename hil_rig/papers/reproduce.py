"""Run the papers' cases, and gather what they yield."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from edge_controller.base.errors import InputError
from hil_rig.papers import cheng, li_qu, li_xu, tang, wang
from hil_rig.papers.cases import Case
from hil_rig.papers.feeders import Data, MissingDataError
from hil_rig.papers.own_law import OwnLaw
from hil_rig.papers.results import VERDICTS, PaperFigure, Result, Row, Verdict, failure

CASES: dict[str, Sequence[Case]] = {
    "li-qu": li_qu.CASES,
    "li-xu": li_xu.CASES,
    "tang": tang.CASES,
    "cheng": cheng.CASES,
    "wang": wang.CASES,
}


@dataclass(slots=True)
class Findings:
    rows: dict[str, list[Row]] = field(default_factory=dict)  # by paper
    figures: dict[str, list[PaperFigure]] = field(default_factory=dict)  # in the paper's order
    missing: list[str] = field(default_factory=list)  # files
    left_out: list[str] = field(default_factory=list)  # long cases
    cut_short: bool = False

    @property
    def all_rows(self) -> list[Row]:
        return [row for rows in self.rows.values() for row in rows]

    def add(self, paper: str, result: Result) -> None:
        if isinstance(result, Row):
            self.rows.setdefault(paper, []).append(result)
            return
        others = [f for f in self.figures.get(paper, []) if f.number != result.number]
        self.figures[paper] = sorted(
            [*others, result], key=lambda f: (isinstance(f.number, str), f.number)
        )


def counts(rows: Iterable[Row]) -> dict[Verdict, int]:
    found = Counter(row.verdict for row in rows)
    return {verdict: found[verdict] for verdict in VERDICTS}


def reproduce(
    papers: Sequence[str],
    folder: Path,
    law: OwnLaw | None = None,
    long: bool = False,
    on_progress: Callable[[str, float], None] = lambda title, share: None,
) -> Findings:
    found = Findings()
    cases = [(p, case) for p in papers for case in CASES[p] if law or not case.own_law]
    if not long:
        found.left_out = [f"{paper}: {case.title}" for paper, case in cases if case.long]
        cases = [(paper, case) for paper, case in cases if not case.long]
    for done, (paper, case) in enumerate(cases):

        def advance(share: float, done: int = done, title: str = f"{paper}: {case.title}") -> None:
            on_progress(title, (done + share) / len(cases))

        try:
            advance(0)
            for result in case.run(Data(folder, law, advance)):
                found.add(paper, result)
        except MissingDataError as error:
            found.missing += [str(error)] * (str(error) not in found.missing)
        except KeyboardInterrupt:
            found.cut_short = True
            break
        except InputError:
            raise
        except Exception as error:  # changed data can break a case in any way
            found.add(paper, failure(case.title.capitalize(), error))
    return found
