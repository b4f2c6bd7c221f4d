"""The MQTT topics. `docs/reference/peers.md` is their reference."""

OPERATOR = "voltwarden/operator"
ROLL_CALL = f"{OPERATOR}/roll-call"
STOP_ALL = f"{OPERATOR}/all"
EVERY_SUMMARY = "voltwarden/+/status/+"


def stop_of(site: str) -> str:
    return f"{OPERATOR}/site/{site}"


def in_group(group: str, topic: str) -> str:
    return f"voltwarden/{group}/{topic}"
