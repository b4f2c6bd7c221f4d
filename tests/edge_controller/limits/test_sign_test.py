"""The sign test, on a grid that answers within a cycle."""

import pytest

from tests.support.site import OneSite, site_file


@pytest.mark.parametrize("source_pu", [1.055, 0.945])
def test_a_wrong_sign_ends_var_control_until_the_inverters_table_changes(source_pu):
    site = OneSite(site_file())

    held, causes = site.closed_loop(40, -0.05, source_pu)

    assert "to test the sign of its vars" in causes
    assert (held.q_var, site.codes()) == (None, ["var-sign-wrong"])
    site.reload(site_file({"margin_pu": 0.004}))
    held, _ = site.closed_loop(60, -0.05, source_pu)
    assert (held.q_var, held.cap_w is not None) == (None, source_pu > 1)
    site.reload(site_file(inverter={"response_s": 1.5}))
    assert abs(site.closed_loop(40, 0.05, source_pu)[0].q_var) > 1000
    assert site.codes() == []


@pytest.mark.parametrize("source_pu", [1.055, 0.945])
def test_a_right_sign_needs_no_trial(source_pu):
    site = OneSite(site_file())

    held, causes = site.closed_loop(200, 0.05, source_pu)

    assert (causes, site.codes()) == ({""}, [])
    assert held.q_var * (source_pu - 1) < -100


def test_a_stiff_grid_gets_a_trial_and_keeps_its_vars():
    site = OneSite(site_file({"max_curtail_pu": 0}))

    held, causes = site.closed_loop(100, 0.0, 1.048)

    assert "to test the sign of its vars" in causes
    assert (held.q_var, site.codes()) == (-4400, [])


@pytest.mark.parametrize(
    ("changes", "trial"),
    [({}, False), ({"name": "new", "response_s": 2}, False), ({"nominal_v": 240.1}, True)],
)
def test_a_reload_brings_a_new_trial_only_if_the_sign_may_have_turned(changes, trial):
    site = OneSite(site_file())
    site.closed_loop(100, 0.05, 1.08)

    site.reload(site_file({"margin_pu": 0.004}, changes))

    assert any(site.closed_loop(60, 0.05, 1.08)[1] - {""}) == trial
