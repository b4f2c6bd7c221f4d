"""Build the gateway's Debian packages: make deb. `docs/pilot/service.md` says what is in them.

Nothing is compiled, so any machine with dpkg-deb builds them all.
"""

import argparse
import email
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
import zipfile
from pathlib import Path
from string import Template

ROOT = Path(__file__).resolve().parents[1]
DEBIAN = ROOT / "packaging/debian"
UV, PIP = ROOT / ".tools/bin/uv", ROOT / ".tools/bin/pip"
MACHINES = {"amd64": "x86_64", "arm64": "aarch64", "armhf": "armv7l"}
# From Debian 12's to Debian 13's, so that the package outlasts an upgrade of the system.
PYTHON_MINORS = (11, 12, 13)
LIBRARY = "usr/lib/voltwarden"
SCRIPTS = ("postinst", "prerm", "postrm")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("arch", nargs="*", help=f"of {', '.join(MACHINES)}; by default, all")
    parser.add_argument("--source", type=Path, default=ROOT, help="another checkout to package")
    parser.add_argument("--version", help="by default, the project's and the last commit's time")
    parser.add_argument("--out", type=Path, default=ROOT / "dist", help="the folder to write to")
    given = parser.parse_args()
    if unknown := set(given.arch) - set(MACHINES):
        parser.error(f"there is no package for {unknown.pop()}. Give {', '.join(MACHINES)}.")
    if not shutil.which("dpkg-deb"):
        sys.exit("dpkg-deb is missing. Build on Debian or Ubuntu, or install dpkg.")
    os.umask(0o022)
    source, made_s = given.source.resolve(), made_at_s(given.source)
    version = given.version or version_of(source, made_s)
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        run(UV, "build", "--quiet", "--wheel", "--out-dir", work, source)
        locked = ["--frozen", "--no-dev", "--no-emit-project", "--no-header"]
        (work / "locked.txt").write_text(run(UV, "export", *locked, "--project", source))
        for arch in given.arch or MACHINES:
            tree, package = work / arch, given.out / f"voltwarden_{version}_{arch}.deb"
            add_python(tree / LIBRARY, work, MACHINES[arch], version)
            add_system_files(tree)
            add_control(tree, version, arch)
            env = os.environ | {"SOURCE_DATE_EPOCH": str(made_s)}
            run("dpkg-deb", "--root-owner-group", "-Zxz", "-z2", "--build", tree, package, env=env)
            print(package)


def run(*words: object, env: dict[str, str] | None = None) -> str:
    done = subprocess.run([*map(str, words)], stdout=subprocess.PIPE, text=True, env=env)
    if done.returncode:
        sys.exit(f"{words[0]} failed, so the package was not built.")
    return done.stdout


def made_at_s(source: Path) -> int:
    """The last commit's time, unless the files differ from it."""
    if (source / ".git").exists() and not run("git", "-C", source, "status", "--porcelain"):
        return int(run("git", "-C", source, "log", "-1", "--format=%ct"))
    return int(time.time())


def version_of(source: Path, made_s: int) -> str:
    """It rises with each commit, so that apt can tell an upgrade from a roll-back."""
    project = tomllib.loads((source / "pyproject.toml").read_text())["project"]
    return f"{project['version']}+{time.strftime('%Y%m%d.%H%M%S', time.gmtime(made_s))}"


def add_python(library: Path, work: Path, machine: str, version: str) -> None:
    """Each Python's compiled modules have their own names, so they lie side by side."""
    wheels = work / machine
    for minor in PYTHON_MINORS:
        wanted = ["--no-deps", "--only-binary=:all:", "--require-hashes", "-r", work / "locked.txt"]
        wanted += [f"--platform=manylinux2014_{machine}", f"--python-version=3.{minor}"]
        run(PIP, "download", "--quiet", "--disable-pip-version-check", *wanted, "--dest", wheels)
    for path in sorted([*wheels.iterdir(), *work.glob("*.whl")]):
        with zipfile.ZipFile(path) as wheel:
            wheel.extractall(library)
    for pattern in ("hil_rig", "sim_plant", "sunspec2/tests", "*.data"):
        for path in library.glob(pattern):
            shutil.rmtree(path)
    # The daemon reports this version, and by it the desk tells one build from another.
    [about] = library.glob("voltwarden-*.dist-info/METADATA")
    text = re.sub(r"(?m)^Version: .*", f"Version: {version}", about.read_text("utf-8"), count=1)
    about.write_text(text, "utf-8")


def add_system_files(tree: Path) -> None:
    unit = (tree / LIBRARY / "edge_controller/deploy/voltwarden.service").read_text()
    for name, text, mode in (
        ("usr/bin/edge-controller", (DEBIAN / "edge-controller").read_text(), 0o755),
        (
            "usr/lib/systemd/system/voltwarden.service",
            unit.replace("/opt/voltwarden", "/usr"),
            0o644,
        ),
        (
            "usr/share/python3/runtime.d/voltwarden.rtupdate",
            (DEBIAN / "rtupdate").read_text(),
            0o755,
        ),
        ("usr/share/doc/voltwarden/copyright", licences(tree / LIBRARY), 0o644),
    ):
        write(tree / name, text, mode)


def licences(library: Path) -> str:
    parts = ["The package holds these libraries, less their tests and scripts."]
    for info in sorted(library.glob("*.dist-info")):
        about = email.message_from_string((info / "METADATA").read_text(encoding="utf-8"))
        if about["Name"] == "voltwarden":
            continue
        texts = [
            path.read_text(encoding="utf-8")
            for path in sorted(info.rglob("*"))
            if path.is_file()
            and (
                path.name.upper().startswith("LICEN") or "licenses" in path.relative_to(info).parts
            )
        ]
        texts += [path.read_text() for path in DEBIAN.glob(f"licences/{about['Name']}.txt")]
        if not texts:
            sys.exit(f"{about['Name']} comes with no licence. Put it in {DEBIAN}/licences.")
        parts += [f"{'=' * 79}\n{about['Name']} {about['Version']}", *texts]
    return "\n\n".join(parts)


def add_control(tree: Path, version: str, arch: str) -> None:
    files = sorted(path for path in tree.rglob("*") if path.is_file())
    control = Template((DEBIAN / "control").read_text()).substitute(
        version=version,
        arch=arch,
        size_kb=sum(path.stat().st_size // 1024 + 1 for path in files),
        lowest=f"3.{PYTHON_MINORS[0]}",
        too_new=f"3.{PYTHON_MINORS[-1] + 1}",
    )
    sums = [f"{hashlib.md5(f.read_bytes()).hexdigest()}  {f.relative_to(tree)}\n" for f in files]
    write(tree / "DEBIAN/control", control, 0o644)
    write(tree / "DEBIAN/md5sums", "".join(sums), 0o644)
    for name in SCRIPTS:
        script = "".join((DEBIAN / part).read_text() for part in ("common.sh", name))
        write(tree / "DEBIAN" / name, script, 0o755)


def write(path: Path, text: str, mode: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    path.chmod(mode)


if __name__ == "__main__":
    main()
