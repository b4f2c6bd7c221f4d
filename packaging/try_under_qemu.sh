#!/usr/bin/env bash
# Run a foreign package's daemon on Debian's Python for its machine, under qemu, against the farm.
# Usage: packaging/try_under_qemu.sh dist/voltwarden_VERSION_ARCH.deb. It needs qemu-user-static.
set -euo pipefail
package=$(realpath "$1")
cd "$(dirname "$0")/.."
make -s install
arch=$(dpkg-deb --field "$package" Architecture)
declare -A qemus=([arm64]=aarch64 [armhf]=arm [amd64]=x86_64)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# apt works out the package's own Depends, so a missing one shows.
mkdir -p "$work"/{state/lists,cache/archives}/partial "$work/root"
touch "$work/state/status"
apt=(apt-get -qq -o APT::Architecture="$arch" -o APT::Architectures="$arch" -o APT::Sandbox::User="$(id -un)"
    -o Dir::State="$work/state" -o Dir::State::status="$work/state/status" -o Dir::Cache="$work/cache")
"${apt[@]}" update
"${apt[@]}" install -y --download-only --no-install-recommends "$package"
for each in "$work"/cache/archives/*.deb "$package"; do dpkg -x "$each" "$work/root"; done

python="qemu-${qemus[$arch]}-static -L $work/root $(ls "$work"/root/usr/bin/python3.[0-9]*)"
python="env PYTHONPATH=$work/root/usr/lib/voltwarden PYTHONDONTWRITEBYTECODE= $python -P"
$python -c 'import platform; print(platform.machine(), platform.python_version())'
$python -m edge_controller --version
.venv/bin/hil-rig accept --jobs 1 --out "$work/acceptance" \
    --command "$python -m edge_controller run {site_file}" --case step-up --case release
