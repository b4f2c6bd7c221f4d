"""`edge-controller install`, in a folder that stands for a gateway."""

import getpass
import gzip
import io
import tarfile
import tomllib

import pytest
import tomli_w
import tomlkit
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from edge_controller.base.errors import InputError
from edge_controller.cli.bundle import read_bundle
from edge_controller.cli.host import Host
from edge_controller.cli.main import main
from edge_controller.cli.site_merge import merge
from edge_controller.site.loading import load_sites
from hil_rig.planning.bundles import packed
from tests.support.bundles import site_document, write_bundle
from tests.support.files import ROOT
from tests.support.processes import program

PEERS = {"url": "mqtt://127.0.0.1:1", "group": "g", "password_file": "logins/h1.password"}
LOGIN = {"logins/h1.password": b"first"}


@pytest.fixture
def host(tmp_path):
    (tmp_path / "gateway/etc").mkdir(parents=True)
    return Host(tmp_path / "gateway", getpass.getuser())


@pytest.fixture
def install(host, tmp_path):
    def invoke(document, *options, files=LOGIN):
        bundle = write_bundle(tmp_path / "h1.tar.gz", document, files)
        words = ["install", str(bundle), *options]
        return CliRunner().invoke(main, words, obj=host, catch_exceptions=False)

    return invoke


def everything(host):
    return {path: path.read_bytes() for path in host.root.rglob("*") if path.is_file()}


def test_a_bundle_brings_an_inverters_own_map(host, install):
    document = site_document(inverter={"map": "maps/own.toml"})
    text = (ROOT / "sunspec_maps/makers/huawei.toml").read_text()

    for name in ("first", "second"):
        done = install(document, files={"maps/own.toml": text.replace("huawei", name).encode()})

        assert done.exit_code == 0, done.output
        assert load_sites([host.site_file])[0].inverter[0].register_map.name == name


def test_a_second_bundle_brings_its_changes_and_keeps_what_was_done_here(host, install):
    first = install(site_document(peers=PEERS), files=LOGIN | {"stray": b""})

    assert 'Left out "stray"' in first.output
    assert {
        str(path.relative_to(host.folder)): path.stat().st_mode & 0o777
        for path in host.folder.rglob("*")
    } == {
        "site.toml": 0o644,
        "site.toml.bundled": 0o644,
        "logins": 0o755,
        "logins/h1.password": 0o640,
    }
    unit = (host.root / "etc/systemd/system/voltwarden.service").read_text()  # with no package
    assert f"ExecStart={program('edge-controller')} run {host.site_file}\n" in unit
    text = host.site_file.read_text().replace('"shadow"', '"control"  # agreed in May')
    text = text.replace("response_s = 0.3", "response_s = 1.5\ncommand_sign = -1")
    host.site_file.write_text(text)

    changed = site_document(inverter={"response_s": 4}, peers=PEERS, control={"v_max_pu": 1.06})
    second = install(changed, files={"logins/h1.password": b"second"})

    assert 'Kept control.mode: "control" here, "shadow" in the bundle.' in second.output
    assert "Changed control.v_max_pu: from nothing to 1.06." in second.output
    assert host.site_file.read_text().replace("v_max_pu = 1.06\n", "") == text
    assert (host.folder / "site.toml.previous").read_text() == text
    assert (host.folder / "logins/h1.password").read_text() == "second"
    document = tomllib.loads(text)
    assert document["control"]["state_dir"] == str(host.state_dir)
    assert document["history"] == {"path": str(host.state_dir / "history.db")}
    assert document["status"] == {"listen": "127.0.0.1:8080"}


@pytest.mark.slow
def test_a_bundle_that_will_not_do_changes_nothing(host, install):
    install(site_document(peers=PEERS))
    before = everything(host)

    for document, files, why in (
        (site_document(site={"name": "h2"}), {}, 'This gateway is "h1"'),
        (site_document(control={"v_max_pu": 253}), {}, "h1.tar.gz: site.toml: control.v_max_pu"),
        (site_document(peers=PEERS), {"logins/h1.password": b""}, "it must hold one line"),
        (site_document(control={"law": "x.py:X"}), {"x.py": b"1/0"}, "ZeroDivisionError"),
        (site_document(peers=PEERS | {"password_file": "gone"}), {}, f"{host.folder}/gone"),
        (site_document(peers=PEERS | {"password_file": "logins"}), {"logins": b"x"}, "a file"),
    ):
        done = install(document, files=files)
        assert (done.exit_code, why in done.output) == (2, True), done.output
        assert everything(host) == before


@pytest.mark.slow
def test_another_site_inherits_nothing_and_waits_for_a_release(host, install):
    install(site_document(peers=PEERS))
    for name in ("stop-site.json", "history.db", "held-site-roof@x.json"):
        (host.state_dir / name).write_text('{"version": 1, "entries": {}}')
    other = site_document(site={"name": "h2"})

    assert "release --force" in install(other, "--replace").output
    assert 'name = "h1"' in host.site_file.read_text()

    (host.state_dir / "held-site-roof@x.json").unlink()
    assert install(other, "--replace").exit_code == 0
    [aside] = host.state_dir.iterdir()
    assert {"stop-site.json", "history.db", "h1.password"} < {p.name for p in aside.iterdir()}
    assert {"h2", "peers"} & set(host.site_file.read_text().replace('"', " ").split()) == {"h2"}


@pytest.mark.slow
def test_a_bundle_does_not_silently_end_the_operator_s_change_of_mode(host, install):
    peers = PEERS | {"url": "mqtts://127.0.0.1:1"}
    remote = site_document(peers=peers, remote={"mode": ["shadow", "control"]})
    install(remote)
    [site] = load_sites([host.site_file])
    changes = site.changes.then("id", {"mode": "control"}, None, reset=False)
    site.changes_path.write_text(changes.model_dump_json())

    assert "in control mode" in install(remote).output
    assert "outranks --mode" in install(remote, "--mode=shadow").output
    assert "would end the operator's change" in install(site_document(peers=peers)).output
    assert "in shadow mode" in install(site_document(peers=peers), "--mode=shadow").output


def archive(path, *entries):
    with tarfile.open(path, "w") as tar:
        for name, kind in entries:
            entry = tarfile.TarInfo(name)
            entry.type, entry.linkname = kind, "site.toml"
            tar.addfile(entry, io.BytesIO())
    return path


@pytest.mark.parametrize(
    ("name", "kind", "why"),
    [
        ("../x", tarfile.REGTYPE, "outside"),
        ("/x", tarfile.REGTYPE, "outside"),
        ("x", tarfile.SYMTYPE, "not a plain file"),
        ("x", tarfile.LNKTYPE, "not a plain file"),
        ("x", tarfile.FIFOTYPE, "not a plain file"),
        ("./site.toml", tarfile.REGTYPE, "twice"),
        ("site.toml/x", tarfile.REGTYPE, "twice"),
        ("\x1b[2J", tarfile.REGTYPE, r'"\?\[2J" is no name'),
    ],
)
def test_only_plain_files_inside_the_folder_are_taken(tmp_path, name, kind, why):
    with pytest.raises(InputError, match=why):
        read_bundle(archive(tmp_path / "b", ("site.toml", tarfile.REGTYPE), (name, kind)))


def test_a_bundle_may_have_been_packed_again_on_a_mac(tmp_path):
    entries = [("./", tarfile.DIRTYPE), ("./._site.toml", b"0"), ("./site.toml", b"0")]

    assert read_bundle(archive(tmp_path / "b", *entries)) == {"site.toml": b""}


def test_a_damaged_or_huge_bundle_is_refused(tmp_path):
    whole, path = packed({"site.toml": b"x" * 5000}), tmp_path / "b"
    for content, why in (
        (b"", "no bundle"),
        (b"[control]\n", "no bundle"),
        (whole[:-3], "damaged"),
        (whole[:-8] + bytes(4) + whole[-4:], "damaged"),
        (packed({"other": b""}), "no site.toml"),
        (packed({str(k): b"" for k in range(201)}), "over 200"),
        (gzip.compress(bytes(1_000_000)) * 1000, "over 100 MB"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=why):
            read_bundle(path)


def merged_file(here, last, new, dumps=tomlkit.dumps):
    document = tomlkit.parse(dumps(here))
    lines = merge(document, last, new)
    return tomllib.loads(document.as_string()), lines


def device(name, **keys):
    return {"name": name, "url": f"tcp://127.0.0.1:{ord(name[0])}", **keys}


def test_the_measurements_follow_an_inverter_that_is_renamed_or_moved():
    last = {"inverter": [device("a", response_s=2), device("b", response_s=2)]}
    here = {"inverter": [table | {"timer": False} for table in last["inverter"]]}
    new = {"inverter": [device("b", unit=3, response_s=9), device("attic", response_s=9)]}

    assert merged_file(here, last, new)[0]["inverter"] == [
        device("attic", response_s=2, timer=False),
        device("b", response_s=2, timer=False, unit=3),
    ]


def test_what_the_site_took_out_stays_out():
    last = {"tap_changer": [device("t")], "remote": {"plan": True}}
    new = {"tap_changer": [device("t", unit=2)], "remote": {"plan": True, "mode": ["control"]}}

    document, lines = merged_file({}, last, new)

    assert (document, len(lines)) == ({}, 2)


def test_a_plan_is_replaced_whole_and_a_bundle_does_not_change_the_mode():
    last = {"control": {"mode": "shadow"}, "plan": {"weights": {"h2": 1}}}
    here = {"control": {"mode": "shadow"}, "plan": {"weights": {"h2": 1, "h9": 1}}}
    new = {"control": {"mode": "control"}, "plan": {"weights": {"h3": 1}}}

    assert merged_file(here, last, new)[0] == new | {"control": {"mode": "shadow"}}


def test_a_file_from_no_bundle_keeps_its_devices_and_takes_the_new_login():
    control = {"mode": "control", "state_dir": "/s", "max_energy_loss_pct": 5}
    here = {
        "control": control | {"law": "local"},
        "inverter": [device("real", nominal_v=230)],
        "meter": {"url": "tcp://127.0.0.1:9"},
        "peers": {"password_file": "p"},
    }
    new = {
        "control": {"mode": "shadow", "law": "neighbour"},
        "inverter": [device("h1", nominal_v=240, response_s=2)],
        "peers": {"cert_file": "c"},
        "remote": {"plan": True},
    }

    assert merged_file(here, None, new)[0] == new | {
        "control": control | {"law": "neighbour"},
        "inverter": [device("real", nominal_v=230) | {"name": "h1"}],
        "meter": here["meter"],
    }


VALUES = st.dictionaries(st.sampled_from("xyz"), st.integers(0, 1), max_size=3)
NESTED = st.builds(lambda a, b: a | ({"weights": b} if b else {}), VALUES, VALUES)
DEVICES = st.dictionaries(st.sampled_from("abc"), VALUES, min_size=1).map(
    lambda found: [device(name, **keys) for name, keys in sorted(found.items())]
)
DOCUMENTS = st.fixed_dictionaries(
    {"control": NESTED}, optional={"plan": NESTED, "peers": VALUES, "inverter": DEVICES}
)


@given(DOCUMENTS, DOCUMENTS, st.sampled_from([tomlkit.dumps, tomli_w.dumps]))  # one writes inline
def test_a_file_that_nobody_changed_becomes_the_new_bundle_s(last, new, dumps):
    document, _ = merged_file(last, last, new, dumps)

    if inverters := document.pop("inverter", None):
        document["inverter"] = sorted(inverters, key=lambda table: table["name"])
    assert document == new
