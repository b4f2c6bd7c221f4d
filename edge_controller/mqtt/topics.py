"""The MQTT topics. `docs/reference/peers.md` is their reference."""

OPERATOR = "voltwarden/operator"
ROLL_CALL = f"{OPERATOR}/roll-call"
STOP_ALL = f"{OPERATOR}/all"
EVERY_SUMMARY = "voltwarden/+/status/+"
EVERY_ANSWER = "voltwarden/+/answer/+"
EVERY_MINUTES = "voltwarden/+/minutes/+"


def stop_of(site: str) -> str:
    return f"{OPERATOR}/site/{site}"


def change_of(site: str) -> str:
    return f"{OPERATOR}/change/{site}"


def ask_minutes_of(site: str) -> str:
    return f"{OPERATOR}/ask-minutes/{site}"


def in_group(group: str, topic: str) -> str:
    return f"voltwarden/{group}/{topic}"
