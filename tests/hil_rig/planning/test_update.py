"""`hil-rig plan --update`: what it keeps, what it changes, and what it says."""

import errno
import os
import shutil
import stat
import tomllib
from datetime import UTC, datetime, timedelta

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from edge_controller.cli.main import main as edge_controller
from edge_controller.mqtt.expiry import ends_of
from edge_controller.site.loading import load_sites
from hil_rig.planning import certificates
from hil_rig.planning.folder import opened
from hil_rig.planning.merge import merged
from tests.support.files import regulated_lane, shared, write_scenario
from tests.support.plans import HEADER, Plans

TLS = "--broker=mqtts://broker.example:8883"
both_logins = pytest.mark.parametrize("login", ["--login=password", "--login=certificate"])


@pytest.fixture
def plans(tmp_path):
    return Plans(tmp_path)


def secrets(plans):
    patterns = ("*.crt", "*.key", "*.password")
    return {name: text for pattern in patterns for name, text in plans.files(pattern).items()}


@both_logins
def test_with_nothing_new_it_changes_no_byte(plans, login):
    plans.first(TLS, login, "--remote", law="coordinated")
    before = plans.files()

    assert "Nothing has changed" in plans.again()
    assert "Nothing has changed" in plans.run("--update", "--renew")
    assert plans.files() == before


@both_logins
def test_a_new_row_adds_a_site_in_shadow_and_every_login_stays(plans, login):
    plans.first(TLS, login, "--remote", "--mode=control", rows=["h1", "h3"])
    plans.edit("h3.toml", "plan = true", "plan = false")
    plans.run("--update")
    before = secrets(plans)
    plans.list("h1", "h2", "h3")

    said = plans.again()

    assert secrets(plans).items() > before.items()
    modes = [plans.site(name)["control"]["mode"] for name in ("h1", "h2", "h3")]
    assert modes == ["control", "shadow", "control"]
    for line in (
        "New, in shadow mode: h2.",
        "only the new plan: h1.",
        "new bundle: h3.",
        "SIGHUP (",
    ):
        assert line in said
        assert line in (plans.out / "plan.log").read_text()
    assert plans.site("operator/operator")["sites"] == ["h1", "h3", "h2"]
    for name in ("h1", "h2", "h3"):
        bundle = plans.bundle(name)
        assert bundle.pop("site.toml") == (plans.out / f"{name}.toml").read_bytes()
        assert {file.split(".")[0] for file in bundle} == {"ca", f"logins/{name}"}
        assert plans.planned()["sites"][name]["plan"] == plans.site(name)["plan"]
        assert stat.S_IMODE((plans.out / f"bundles/{name}.tar.gz").stat().st_mode) == 0o600


@pytest.mark.parametrize(
    "encoding",
    ["cp1252", *(pytest.param(e, marks=pytest.mark.slow) for e in ("utf-8-sig", "utf-16"))],
)
def test_measurements_edits_and_comments_stay_while_the_plan_changes(plans, tmp_path, encoding):
    plans.first(rows=["h1", "h3"])
    old = plans.site("h1")
    plans.edit("h1.toml", "\n\n[peers]", "\ncommand_sign = -1  # probed\n\n# Café\n[peers]")
    plans.edit("h1.toml", 'name = "h1"\nurl', 'name = "roof"\nurl')
    plans.edit("h1.toml", "v_max_pu = 1.05", "v_max_pu = 1.04  # the owner's wish")
    plans.edit("h1.toml", 'mode = "shadow"', 'mode = "control"')
    path = plans.out / "h1.toml"
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    control = {"v_max_pu": 1.06, "v_min_pu": 0.94}
    write_scenario(tmp_path, houses=3, control=control, inverter={"lag_s": 4.0})
    plans.list("h1", "h2", "h3")

    said = plans.again("--mode=shadow", "--remote")

    text = path.read_bytes().decode(encoding)
    site = tomllib.loads(text)
    assert "command_sign = -1  # probed\r\n\r\n# Café\r\n[peers]" in text
    assert "v_max_pu = 1.04  # the owner's wish" in text
    assert site["inverter"] == [old["inverter"][0] | {"name": "roof", "command_sign": -1}]
    assert (site["control"]["mode"], site["control"]["v_min_pu"]) == ("control", 0.94)
    assert (site["remote"]["v_max_pu"], {*site["plan"]["weights"]}) == ([1.03, 1.05], {"h2", "h3"})
    assert "Kept your control.v_max_pu, where the plan has another: h1." in said
    assert "--mode is for new sites" in said
    assert "Nothing has changed" in plans.again()


def test_a_changed_cell_replaces_an_edit_but_not_a_measurement(plans):
    plans.first(rows=["h1"])
    plans.edit("h1.toml", "10.0.0.9", "10.0.0.7")
    plans.edit("h1.toml", "response_s = ", "response_s = 1")
    measured_s = plans.site("h1")["inverter"][0]["response_s"]
    assert "Kept your url, where the inventory has another: h1." in plans.again()
    plans.inventory.write_text(HEADER.replace("unit", "response_s") + "h1,tcp://10.0.0.8,3,230\n")

    assert "Need a new bundle: h1." in plans.again()

    [inverter] = plans.site("h1")["inverter"]
    assert (inverter["url"], inverter["response_s"]) == ("tcp://10.0.0.8", measured_s)


def test_a_comment_refreshes_the_bundle_and_sends_nobody_out(plans):
    plans.first()
    plans.edit("h1.toml", "[site]", "# The gate's code is at the office.\n[site]")

    assert "No gateway needs a new file." in plans.run("--update")
    assert b"office" in plans.bundle("h1")["site.toml"]


@pytest.mark.slow
def test_a_table_that_was_deleted_stays_deleted(tmp_path):
    plans = Plans(tmp_path, feeder=regulated_lane(tmp_path))
    plans.first(rows=(), law="coordinated")
    text = (plans.out / "coordinator.toml").read_text()
    start = text.index("[[tap_changer]]")
    plans.edit(
        "coordinator.toml", text[start : text.index("[[tap_changer]]", start + 1)], "# No.\n"
    )

    plans.again("--port=6000")

    [tap] = plans.site("coordinator")["tap_changer"]
    assert (tap["name"], tap["url"]) == ("tap-r1", "tcp://127.0.0.1:6004")


@pytest.mark.slow
def test_a_device_that_joins_an_edited_file_takes_its_place_in_the_plans_order(tmp_path):
    feeder = regulated_lane(tmp_path)
    plans = Plans(tmp_path, feeder=feeder, plan={"switchgear": ["tap-r1"]})
    plans.first(rows=(), law="coordinated")
    plans.edit("coordinator.toml", "[plan]", "# Ours.\n[plan]")
    plans.edit("coordinator.toml", "lowest = -16", "lowest = -8")
    write_scenario(tmp_path, feeder=feeder, plan={"switchgear": ["tap-r0", "tap-r1"]})

    plans.again()

    site = plans.site("coordinator")
    assert [(t["name"], t["lowest"]) for t in site["tap_changer"]] == [
        ("tap-r1", -8),
        ("tap-r0", -16),
    ]
    assert b"# Ours." in plans.bundle("coordinator")["site.toml"]
    plans.out = tmp_path / "fresh"
    plans.first(rows=(), law="coordinated")
    devices = plans.site("coordinator")["plan"]["taps"]["devices"]
    assert [*site["plan"]["taps"]["devices"].items()] == [*devices.items()]


@pytest.mark.slow
def test_under_a_simpler_law_the_sites_still_hear_the_operator(plans):
    plans.first(law="coordinated")

    assert "use --revoke: coordinator." in plans.again("--law=local")

    site = plans.site("h1")
    assert (site["control"]["law"], site["peers"]["group"]) == ("local", "feeder")
    assert [*plans.planned()["sites"]] == ["coordinator", "h1", "h2", "h3"]


def test_no_site_is_dropped_unasked(plans, tmp_path):
    plans.first(TLS)
    before = plans.files()
    plans.list("h1")
    (plans.out / "h2.toml").unlink()

    assert "was missing" in plans.again()
    assert plans.changed_since(before) == {"last-plan.json", "plan.log"}

    write_scenario(tmp_path, houses=2)
    assert "use --revoke: h3." in plans.again()
    assert not any("h3" in name for name in plans.changed_since(before))
    assert [*plans.planned()["sites"]] == ["h1", "h2", "h3"]


@both_logins
def test_a_revoked_site_never_comes_back(plans, login):
    plans.first(TLS, login)

    said = plans.run("--update", "--revoke=H2")

    assert "No gateway needs a new file." in said
    assert "cannot hear a stop" in said
    for _ in range(2):
        assert [name for name in plans.files() if "h2" in name] == ["revoked/h2.toml"]
        assert b"h2" not in plans.files()["broker/acl"]
        assert b"h2:" not in plans.files().get("broker/passwords", b"")  # a hash may hold "h2"
        assert (plans.planned()["revoked"], [*plans.planned()["sites"]]) == (["h2"], ["h1", "h3"])
        assert plans.site("operator/operator")["sites"] == ["h1", "h3"]
        (plans.out / "last-plan.json").unlink()
        plans.again("--inventory", plans.inventory)
    assert [*plans.site("h1")["plan"]["weights"]] == ["h3"]
    assert "revoked for good" in plans.run("--update", "--rotate=h2", status=2)


@pytest.mark.parametrize(
    ("login", "name", "files"),
    [
        ("password", "h1", {"logins/h1.password"}),
        ("password", "operator", {"operator/operator.password"}),
        ("certificate", "h1", {"logins/h1.crt", "logins/h1.key"}),
        ("certificate", "@broker", {"broker/broker.crt", "broker/broker.key"}),
    ],
)
def test_a_rotation_replaces_that_login_alone(plans, login, name, files):
    plans.first(TLS, "--login", login)
    before = secrets(plans)

    said = plans.run("--update", "--rotate", name)

    assert {file for file, text in secrets(plans).items() if before[file] != text} == files
    assert ("Need a new bundle: h1." in said) == (name == "h1")
    assert ("restart it" in said) == (login == "certificate")
    assert all(text == plans.files()[f] for f, text in plans.bundle("h1").items() if "/" in f)


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["--update", "--revoke=h22"], "such as h2"),
        (["--update", "--rotate=../h1"], "no login"),
        (["--update", "--rotate=@broker"], "no login"),
        (["--revoke=h2"], "Add --update"),
        (["--update", "--law=local"], "Give SCENARIO.toml"),
        (["SCENARIO", "--law=local"], "add --update"),
        (["SCENARIO", "--update", "--login=certificate"], "keeps every login"),
        (["SCENARIO", "--update", "--inventory=absent.csv"], "no such file"),
        (["--update", "--out=absent"], "holds no plan"),
    ],
)
def test_a_wrong_command_changes_nothing(plans, arguments, phrase):
    plans.first()
    before = plans.files()

    said = plans.run(*(plans.scenario if a == "SCENARIO" else a for a in arguments), status=2)

    assert phrase in said
    assert plans.files() == before


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("h3.toml", "[site]", "[site"),
        ("h3.toml", "nominal_v = 230.0", "nominal_v = 2.3"),
        ("h3.toml", 'name = "h3"', 'name = "barn"'),
        ("operator/operator.toml", "sites =", "sights ="),
        ("last-plan.json", "{", "["),
    ],
)
@pytest.mark.slow
def test_a_spoilt_file_is_named_and_nothing_changes(plans, file, old, new):
    plans.first()
    plans.edit(file, old, new)
    before = plans.files()

    assert file in plans.run("--update", "--rotate=h1", status=2)
    assert plans.files() == before


def test_a_dry_run_and_a_second_update_at_once_write_nothing(plans):
    plans.first()
    before = plans.files()

    assert "Revoked for good: h1." in plans.run("--update", "--revoke=h1", "--dry-run")
    with opened(plans.out):
        assert "at work" in plans.run("--update", "--revoke=h1", status=1)
    assert plans.files() == before


@pytest.mark.parametrize(("module", "call"), [(os, "fsync"), (shutil, "move")])
def test_a_failure_halfway_leaves_all_as_it_was_or_is_finished_later(
    plans, monkeypatch, module, call
):
    plans.first(TLS)
    before, real, calls = plans.files(), getattr(module, call), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    monkeypatch.setattr(module, call, failing)
    said = plans.run("--update", "--rotate=h1", "--revoke=h2", status=2 if call == "fsync" else 1)

    assert "No space left" in said
    if call == "fsync":
        assert plans.files() == before
        return
    said = plans.run("--update")
    assert "Finished an earlier plan" in said
    assert "Nothing has changed" in said  # so the password, its hash and the bundle agree
    assert "another password" not in said
    assert plans.bundle("h1")["logins/h1.password"] != before["logins/h1.password"]
    assert plans.planned()["revoked"] == ["h2"]


def test_a_moved_folder_gets_its_paths_mended_and_the_users_lines_stay(plans, tmp_path):
    plans.first(TLS)
    plans.edit("broker/mosquitto.conf", "autosave_interval 5", "autosave_interval 9\nlog_dest none")
    plans.edit(
        "broker/acl", "user h1\n", "user probe\ntopic read $SYS/#\n\nuser h1\ntopic read x\n"
    )
    plans.edit("broker/passwords", "h1:", "probe:$6$a$b\nh1:")
    plans.edit("operator/operator.toml", "sites = [", 'sites = [\n    "barn",  # Ours.')
    before = plans.files()
    (tmp_path / "far").mkdir()
    plans.out = plans.out.rename(tmp_path / "far/away")

    said = plans.again("--revoke=h3")

    now = {name: text.decode(errors="replace") for name, text in plans.files().items()}
    moved = before["broker/mosquitto.conf"].decode().replace("/pilot/broker", "/far/away/broker")
    assert now["broker/mosquitto.conf"] == moved
    assert "user probe\ntopic read $SYS/#\n" in now["broker/acl"]
    assert "ask-minutes/h1\ntopic read x\n" in now["broker/acl"]
    assert "probe:$6$a$b\n" in now["broker/passwords"]
    assert "# Ours." in now["operator/operator.toml"]
    assert plans.site("operator/operator")["sites"] == ["barn", "h1", "h2"]
    assert "its rows serve as they were" in said
    assert plans.site("h1")["inverter"][0]["url"] == "tcp://10.0.0.9"


@both_logins
@pytest.mark.slow
def test_a_login_that_was_cleared_from_the_desk_is_not_replaced(plans, login):
    plans.first(TLS, login)
    for name in [*plans.files("h1.[pck]*"), "operator/ca.key"]:
        (plans.out / name).unlink()
    before = plans.files()

    assert "No bundle" in plans.again()

    assert plans.changed_since(before) == {"bundles/h1.tar.gz", "plan.log"}
    assert "ca.key is missing" in plans.run("--update", "--rotate=@broker", status=2)


@pytest.mark.slow
def test_a_new_address_for_the_broker_reaches_every_file_and_the_old_one_still_fits(plans):
    plans.first(TLS)

    said = plans.again("--broker=mqtts://10.1.1.1:8884")

    assert "Need a new bundle: h1, h2, h3." in said
    url = "mqtts://10.1.1.1:8884"
    assert plans.site("h1")["peers"]["url"] == plans.site("operator/operator")["url"] == url
    assert b"\nlistener 8884\n" in plans.files()["broker/mosquitto.conf"]
    certificate = certificates.parsed(plans.files()["broker/broker.crt"].decode())
    assert certificates.hosts_of(certificate) == ["10.1.1.1", "broker.example"]


@both_logins
def test_a_folder_with_no_record_keeps_its_edits_and_a_site_that_was_shut_out(plans, login):
    plans.first(TLS, login, "--mode=control", rows=())
    fresh = plans.files()["broker/acl"].decode()
    plans.as_first_released()
    plans.edit("h1.toml", "tcp://127.0.0.1:5020", "tcp://10.0.0.5")
    plans.edit("h1.toml", "displace_var_mode = true\n", "")
    acl = plans.out / "broker/acl"
    acl.write_text(acl.read_text().partition("\nuser h3")[0])
    before, logins = plans.files("*.toml"), secrets(plans)

    said = plans.again()

    assert (secrets(plans), plans.files("*.toml").items() >= before.items()) == (logins, True)
    assert acl.read_text() == fresh.partition("\nuser h3")[0]
    assert "by hand, and left out" in said
    assert "No gateway needs a new file." in said
    assert "left out" in plans.again()
    plans.run("--update", "--rotate=h3")
    assert acl.read_text() == fresh


def test_a_stolen_password_that_only_the_broker_still_knows_is_not_let_in_again(plans):
    plans.first(rows=())
    plans.as_first_released()
    acl = plans.out / "broker/acl"
    acl.write_text(acl.read_text().partition("\nuser h3")[0])
    plans.edit("operator/operator.toml", '"h3",', "")
    for name in plans.files("h3.*"):
        (plans.out / name).unlink()

    assert "by hand, and left out" in plans.again()
    assert "h3" not in acl.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("law", ["neighbour", "coordinated"])
def test_the_released_folders_can_be_updated(plans, law):
    released = shared("released/6de7dec")
    shutil.copytree(released / law, plans.out, copy_function=shutil.copyfile)
    for folder in (plans.out, plans.out / "operator"):
        folder.chmod(0o755)
    old, plans.scenario = plans.site("h1"), released / "scenario.toml"
    plans.list("h1")

    plans.again("--remote", "--inventory", plans.inventory)

    site = plans.site("h1")
    assert [site[key] for key in ("control", "peers")] == [old["control"], old["peers"]]
    assert site["inverter"][0]["url"] == "tcp://10.0.0.9"
    assert all(site.remote for site in load_sites([plans.out / "h1.toml", plans.out / "h2.toml"]))
    assert plans.files()["before-update/h1.toml"] == (released / law / "h1.toml").read_bytes()
    assert "Nothing has changed" in plans.again()


def test_certificates_warn_before_they_end_and_are_renewed_for_the_same_keys(plans, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(certificates, "LASTS", timedelta(days=30))
        patch.setattr(certificates, "AUTHORITY_LASTS", timedelta(days=60))
        plans.first(TLS, "--login=certificate", rows=["h1"])
    keys, check = plans.files("*.key"), ["check", str(plans.out / "h1.toml")]
    ends = certificates.parsed(plans.files()["logins/h1.crt"].decode()).not_valid_after_utc.date()

    assert (
        f"{ends}. Run hil-rig plan --update --renew: the broker, the operator, h1." in plans.again()
    )
    warned = CliRunner().invoke(edge_controller, check).stderr
    assert f"of this login expires on {ends}" in warned
    assert "of the authority expires" in warned

    assert "Need a new bundle: h1." in plans.run("--update", "--renew")

    assert plans.files("*.key") == keys
    assert CliRunner().invoke(edge_controller, check).stderr == ""
    assert "--renew" not in plans.again()


@pytest.mark.parametrize("years", [-30, 1, 60])  # the form of a date changes in 2050
def test_a_gateway_reads_the_end_of_a_certificate_as_cryptography_does(plans, monkeypatch, years):
    monkeypatch.setattr(certificates, "LASTS", timedelta(days=365 * years))
    plans.first(TLS, "--login=certificate", rows=["h1"])
    [site] = load_sites([plans.out / "h1.toml"])
    ends = certificates.parsed(site.peers.cert_file.read_text()).not_valid_after_utc

    found = ends_of(site.peers, brokers=b"\x30\x82\xff")

    assert (found["of this login"], "of the broker" in found) == (ends.date(), False)
    assert abs((ends - datetime.now(UTC)).days - 365 * years) <= 1


tables = st.dictionaries(
    st.sampled_from("abc"),
    st.integers(0, 2) | st.dictionaries(st.sampled_from("xy"), st.booleans()),
)


@given(tables, tables, tables)
def test_a_merge_loses_no_edit_takes_every_other_change_and_is_settled_at_once(last, ours, new):
    found = merged(last, ours, new, [])

    for key in "abc":
        if ours.get(key) == last.get(key):
            assert found.get(key) == new.get(key)
        elif not isinstance(ours.get(key), dict):
            assert found.get(key) == ours.get(key)
    assert merged(new, found, new, []) == found
