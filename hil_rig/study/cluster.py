"""Run trials on a Dask cluster, whose workers need none of our files."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from distributed import Client

from edge_controller.base.errors import InputError, RunError
from hil_rig.study.evidence import Evidence
from hil_rig.study.kept import code_digest
from hil_rig.study.trials import Failure, Submit, Trial, run_trial
from sim_plant.scenario import Scenario

_CONNECT_S = 10
_ONE_AT_A_TIME = threading.Lock()  # OpenDSS keeps some state for the whole process


@contextmanager
def on_a_cluster(
    address: str, scenario: Scenario, files: Sequence[Path], tell: Callable[[str], None]
) -> Iterator[Submit]:
    """Profiles travel in the scenario, as read, so their files go empty."""
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler: {error}. Write it like tcp://HOST:8786.") from None
    except OSError:
        raise RunError(f"No Dask scheduler answers at {address}. Start one there.") from None
    with closing(client):
        if not client.nthreads():
            tell("The scheduler has no worker yet. Waiting for one.")
            client.wait_for_workers(1)
        _check_workers(client)
        read = set(scenario.profile_files)
        bundle = {path.absolute(): b"" if path in read else path.read_bytes() for path in files}
        sent = client.submit(dict, bundle, pure=False)  # so that each worker fetches it once

        def submit(trial: Trial) -> Future[Evidence | Failure]:
            whole = replace(trial, scenario=trial.scenario.moved(Path.absolute))
            return executor.submit(_run, whole, sent, code_digest())  # type: ignore[no-any-return]

        executor = client.get_executor(pure=False)
        try:
            yield submit
        finally:
            executor.shutdown(wait=False)


def _check_workers(client: Client) -> None:
    try:
        same = set(client.run(code_digest).values()) == {code_digest()}
    except ImportError:
        same = False
    if not same:
        raise RunError("A worker has other code than ours. Install this Voltwarden on each.")


def _run(trial: Trial, bundle: dict[Path, bytes], digest: str) -> Evidence | Failure:
    if digest != code_digest():  # it joined later
        raise RunError("A worker has other code than ours. Install this Voltwarden on each.")
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory(prefix="voltwarden-") as folder:

        def here(path: Path) -> Path:
            return Path(folder) / path.relative_to(path.anchor)

        for path, content in bundle.items():
            if not Path(os.path.normpath(here(path))).is_relative_to(folder):
                return Failure(f"{path} climbs above the root folder. Write it plainly.", True)
            here(path).parent.mkdir(parents=True, exist_ok=True)
            here(path).write_bytes(content)
        law_file = trial.law_file and here(trial.law_file)
        found = run_trial(replace(trial, scenario=trial.scenario.moved(here), law_file=law_file))
    return (
        replace(found, reason=found.reason.replace(folder, ""))
        if isinstance(found, Failure)
        else found
    )
