"""Every alarm, in one table. A code never changes once it is released.

`python -m tools.alarm_reference` makes `docs/reference/alarms.md` from it.
"""

from typing import Literal, NamedTuple

Severity = Literal["critical", "warning", "notice"]  # that page defines them


class Alarm(NamedTuple):
    code: str
    text: str  # it stays the same while the cause does

    @property
    def severity(self) -> Severity:
        return ALARMS[self.code].severity


class Kind(NamedTuple):
    severity: Severity
    sentence: str
    meaning: str
    remedy: str


_PROBE = "Run edge-controller probe, put its lines in the site file, and reload."
_WITHDRAWN = "The site keeps its vars and follows the volt-watt curve."

ALARMS = {
    "unhealthy": Kind(
        "critical",
        "{reason}",
        "`/healthz` fails. Only the summary for the fleet has this one.",
        "See the site's other alarms, and its log.",
    ),
    "law-failed": Kind(
        "critical",
        "The law {law} failed ({reason}), so the site has fallen back until a reload.",
        "A law raised an exception, or returned no set-point of finite numbers.",
        "The log has the traceback. Mend the law, and reload.",
    ),
    "coordinator-failed": Kind(
        "warning",
        "Its sites are left to the law {law}, because {reason}.",
        "A coordinator has no orders to give.",
        "Check that the plan still fits the feeder.",
    ),
    "voltage-not-held": Kind(
        "warning",
        "The voltage stays beyond its limit. This site cannot hold it.",
        "It has been out for two minutes, or 30 response times. The first sites to enter control "
        "on a feeder can have it until their neighbours follow.",
        "Check the site's bounds, the meter, and the feeder's regulators.",
    ),
    "cause-upstream": Kind(
        "warning",
        "Curtailing does not bring the voltage within its limit, so the cause is upstream. "
        + _WITHDRAWN,
        "A futile cut has been withdrawn. Neighbours that are still in shadow can be the cause.",
        "Ask the utility to check its taps and regulators, or give more roofs a gateway.",
    ),
    "budget-spent": Kind(
        "warning",
        f"The energy budget (max_energy_loss_pct) is used up for now. {_WITHDRAWN}",
        "The law would cut, and the owner has not agreed to more.",
        "Lower the voltage upstream, or agree on a larger budget.",
    ),
    "frequency-high": Kind(
        "notice",
        "The grid's frequency is high, so no cap is raised until it falls.",
        "It is 0.2 Hz or more above nominal.",
        "None. A stop still releases the inverters.",
    ),
    "oscillation": Kind(
        "warning",
        "The loop oscillated, so its gain is down to {gain:g}. "
        "response_s may be too short: edge-controller probe measures it.",
        "Set-point and voltage swung again and again, with no outside cause.",
        "Measure `response_s`, or plan again.",
    ),
    "late-readings": Kind(
        "notice",
        "{device} has a new reading only every {seconds:g} s, so the site steers more slowly. "
        "Set refresh_s = {seconds:g} in {table}, and reload.",
        "Its registers or its replies come later than the site file says. The site has to find "
        "that out again after each restart.",
        "Set `refresh_s`. If it used to be prompt, check its link.",
    ),
    "bad-reading": Kind(
        "critical",
        "{device} is {fate}, because {reason}.",
        "Its readings are implausible, frozen or stale, or it is off the grid.",
        "Check the device, and its `nominal_v`, `voltage` and `phases`.",
    ),
    "var-sign-reported": Kind(
        "critical",
        "{device} reports vars with the wrong sign, so its var control has stopped. " + _PROBE,
        "Its measured vars are the opposite of its set-point.",
        "Run `probe`, and set both signs.",
    ),
    "var-sign-wrong": Kind(
        "critical",
        "Vars move the voltage the wrong way (a wrong sign), so var control has stopped. " + _PROBE,
        "A trial has proved it.",
        "Run `probe`, and set both signs.",
    ),
    "set-point-ignored": Kind(
        "critical",
        "{device} does not obey its {what}. Check that it allows control over Modbus, and that "
        "nothing else commands it.",
        "Its measured power stays 7.5 % of its rating from the set-point.",
        "Allow control over Modbus in its own interface.",
    ),
    "device-offline": Kind(
        "critical",
        "{device} ({where}) is offline, because {reason}. Retrying.",
        "Two reads in a row have failed. Some inverters do that every night.",
        "Check its power, wiring, `url` and `unit`.",
    ),
    "write-refused": Kind(
        "critical",
        "{device} is not {steered}, because {reason}.",
        "It refuses a write, stays busy, or does not keep a setting.",
        "Allow writes in its own interface, and check for another poller.",
    ),
    "var-mode-conflict": Kind(
        "warning",
        "{device} gets no var set-point, because {reason}.",
        "Its own curve, a fixed power factor or another master has its vars.",
        "Ask the utility. If it agrees, set `displace_var_mode`.",
    ),
    "other-master": Kind(
        "warning",
        "{device} has another master that keeps changing our {what}, so we give way to it for now.",
        "It did so four times in ten minutes.",
        "Find that master, and agree which of the two steers.",
    ),
    "battery-capped": Kind(
        "warning",
        "{device} has a battery, and our cap may be holding back its discharge.",
        "A cap is in force on a hybrid inverter, and no load meter shows that it is above the "
        "house's load.",
        "Fit a `[load_meter]`. If its owner has not agreed to that, remove `cap_discharge` or set "
        "`max_curtail_pu = 0`.",
    ),
    "discharge-not-capped": Kind(
        "notice",
        "{device} is not capped as far as the voltage asks, because that would hold back its "
        "battery.",
        "The law wants a cut, and the battery is discharging or may want to.",
        "If its owner agrees, set `cap_discharge = true`.",
    ),
    "set-up-missing": Kind(
        "warning",
        "{device} {effect}, because its installer has yet to set: {missing}.",
        "Its one-time set-up is stored in the inverter, so the daemon never writes it.",
        "Give the installer the list from `scan`.",
    ),
    "no-write-budget": Kind(
        "warning",
        "{device} is only read, because it may keep set-points in flash, which wears. If its owner "
        "agrees, give max_writes_per_day in its table.",
        "Its map marks the set-points as stored, and the site file allows too few writes to steer.",
        "Set `max_writes_per_day`, such as 20.",
    ),
    "writes-spent": Kind(
        "warning",
        "{device} has used its max_writes_per_day, so it can only be released for now.",
        "Only the writes that are held back for a release are left.",
        "None: writes come back 24 hours after they were made. Or agree on a larger budget.",
    ),
    "var-sign-unproven": Kind(
        "notice",
        "{device} gets no var set-point until their sign is known. " + _PROBE,
        "Its maker's manual leaves the sign in doubt, and its table has no `command_sign`.",
        "Run `probe`, and set both signs.",
    ),
    "monitor-only": Kind(
        "warning",
        "{device} can only be monitored. edge-controller scan says why.",
        "It shows no control model that we can drive.",
        "Run `scan`.",
    ),
    "no-revert-timer": Kind(
        "notice",
        "{device} has no working revert timer, and so no fail-safe. If the daemon is killed, its "
        "set-points stay until edge-controller release is run.",
        "A set-point would outlive the gateway. That is so for every inverter on a write budget.",
        "Run it as the service, which releases. Shorten an SMA's own time-out.",
    ),
    "cap-untimed": Kind(
        "notice",
        "{device} is capped below another master's limit, which its revert timer would lift. If "
        "the daemon is killed, our cap stays until edge-controller release is run.",
        "Model 123 cannot revert to a value.",
        "Run it as the service, which releases.",
    ),
    "grid-device-released": Kind(
        "warning",
        '"{device}" is left to its own control, because {reason}.',
        "A tap changer or capacitor bank is local, stuck, out of range or out of moves.",
        "Check the device and its table.",
    ),
    "broker-offline": Kind(
        "critical",
        "The broker at {where} {reason}. Retrying.",
        "No peer and no stop can be heard.",
        "Check the network, the broker and the login.",
    ),
    "subscription-refused": Kind(
        "critical",
        "The broker at {where} refuses the subscription to {topics}. Check its access rules. "
        "Retrying.",
        "Those topics cannot be heard.",
        "Mend the broker's access rules.",
    ),
    "certificate-expiring": Kind(
        "warning",
        "The certificate {which} expires on {date}.",
        "It has less than 90 days left. After that the site has no peers and no operator.",
        "Run `hil-rig plan --update --renew`, and do as it says.",
    ),
    "change-dropped": Kind(
        "warning",
        "The operator's changes are not all in force: {reason}.",
        "They cannot be read, or no longer fit the site file.",
        "Set them again from the desk, or `set --reset`.",
    ),
    "message-flood": Kind(
        "warning",
        "Messages are flooding in, so the peers are not being listened to.",
        "Over 200 messages were dropped in a second.",
        "Find the sender in the broker's log, and shut it out.",
    ),
    "duplicate-name": Kind(
        "warning",
        "Another gateway in the group has this site.name. Give each its own.",
        "Messages that we did not send come in our name.",
        "Rename one of the two.",
    ),
    "state-not-saved": Kind(
        "critical",
        "{what}: {reason}.",
        "A state file cannot be read or written. No cap is written that cannot be saved first.",
        "Check the disk, and `control.state_dir`.",
    ),
    "history-failed": Kind(
        "warning",
        "The history is not being written, because {path} says: {reason}. Control goes on. Check "
        "the disk, or move that file away.",
        "The disk is full or read-only, or the file is not ours.",
        "Free the disk, or move the file away.",
    ),
    "status-unavailable": Kind(
        "warning",
        "There is no status page. {reason}",
        "Its address cannot be listened on.",
        "Change `status.listen`, and reload.",
    ),
}


def alarm(code: str, **words: object) -> Alarm:
    return Alarm(code, ALARMS[code].sentence.format(**words))
