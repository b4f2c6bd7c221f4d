#!/usr/bin/env bash
# Run the daemon as 32-bit ARM under qemu, against the farm. It needs Debian and qemu-user-static.
set -euo pipefail
cd "$(dirname "$0")/.."
make -s install
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mkdir -p "$work"/{state/lists,cache/archives}/partial "$work/root"
touch "$work/state/status"
apt=(apt-get -qq -o APT::Architecture=armhf -o APT::Architectures=armhf -o APT::Sandbox::User="$(id -un)"
    -o Dir::State="$work/state" -o Dir::State::status="$work/state/status" -o Dir::Cache="$work/cache")
"${apt[@]}" update
"${apt[@]}" install -y --download-only --no-install-recommends python3
for package in "$work"/cache/archives/*.deb; do dpkg -x "$package" "$work/root"; done
python=$(ls "$work"/root/usr/bin/python3.[0-9]*)

.tools/bin/uv build --quiet --wheel --out-dir "$work"
.tools/bin/pip install --quiet --disable-pip-version-check --only-binary=:all: --target "$work/site" \
    --platform manylinux2014_armv7l --python-version "${python##*python}" "$work"/*.whl
arm="env PYTHONPATH=$work/site qemu-arm-static -L $work/root $python -P"
$arm -c 'import platform, struct; print(platform.machine(), 8 * struct.calcsize("P"), "bits")'
.venv/bin/hil-rig accept --jobs 1 --out "${1:-voltwarden-acceptance}" \
    --command "$arm -m edge_controller run {site_file}" \
    --case step-up --case watts-when-needed --case release --case modbus-drop --case peer-greedy
