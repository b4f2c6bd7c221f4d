#!/bin/sh
# common.sh begins each of the package's scripts.
set -e

SITE=/etc/voltwarden/site.toml
STATE=/var/lib/voltwarden
LOCAL_UNIT=/etc/systemd/system/voltwarden.service
WAS_RUNNING=/run/voltwarden.was-running
NOT_RELEASED=/etc/voltwarden/not-released

say() { echo "voltwarden: $*" >&2; }

has_systemd() { [ -d /run/systemd/system ]; }

# A unit in /etc outranks ours, and may run another installation, which is not ours to touch.
runs_ours() {
    [ ! -f "$LOCAL_UNIT" ] || grep -q '^ExecStart=/usr/bin/edge-controller ' "$LOCAL_UNIT"
}

as_the_service() { setpriv --reuid voltwarden --regid voltwarden --groups dialout -- "$@"; }

# The code that took the inverters releases them, before its files are replaced.
stop_for_now() {
    has_systemd || return 0
    case "$(systemctl show --property=ActiveState --value voltwarden.service)" in
    active | activating | reloading)
        touch "$WAS_RUNNING"
        systemctl stop voltwarden.service
        ;;
    esac
}

