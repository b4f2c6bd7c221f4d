"""The energy budget, as an installer meets it."""

from datetime import date

import pytest

from edge_controller.site.loading import load_sites
from edge_controller.site.state_file import site_state_file
from tests.support.files import NEEDS_A_CAP_PU, STREET
from tests.support.gateway import STATUS, gateway
from tests.support.processes import command


@pytest.mark.parametrize(
    ("control", "warns"),
    [
        ({}, True),
        ({"max_energy_loss_pct": 10}, False),
        ({"max_curtail_pu": 0.5}, False),
        ({"mode": "shadow"}, False),
    ],
)
async def test_check_warns_of_a_site_whose_cost_has_no_bound(start_bench, control, warns):
    done = await command("edge-controller", "check", (await start_bench()).site(control=control))

    assert (done.returncode, "nothing bounds what curtailment" in done.stderr) == (0, warns)


async def test_a_first_scenario_has_a_budget(tmp_path):
    await command("hil-rig", "init", STREET, cwd=tmp_path)

    assert "\nmax_energy_loss_pct = 10" in (tmp_path / "scenario.toml").read_text()


@pytest.mark.parametrize(("days_ago", "spent"), [(0, True), (1, False)])
async def test_a_restart_does_not_renew_the_days_budget(start_bench, days_ago, spent):
    bench = await start_bench(source_pu=NEEDS_A_CAP_PU - 0.004)
    path = bench.site(control={"max_energy_loss_pct": 10}, status=STATUS)
    saved = site_state_file(load_sites([path])[0], "energy")
    saved.save({"day": date.today().toordinal() - days_ago, "lost_wh": 2000, "available_wh": 9000})

    async with gateway(path) as daemon:
        status = await daemon.status(lambda s: s["cap_pu"] not in (None, 1) or s["alarms"])
        await bench.steps(30)
        assert await daemon.stop() == 0

    assert (status["alarm_codes"], status["energy"]["lost_kwh"] >= 2) == (
        ["budget-spent"] * spent,
        spent,
    )
    assert saved.load()["day"] == date.today().toordinal()
