import { showCharts } from "./charts.js";
import { byId, element, fill, get, keepFresh, number, put, row, showPower, showVoltage, words } from "./common.js";

const MOST_PEERS = 12;

function showMeasured(status, points) {
  const { v_low_pu: low, v_high_pu: high, v_min_pu: least, v_max_pu: most, nominal_v } = status;
  showVoltage(least - low > high - most ? low : high, high > most || low < least, [least, most], nominal_v);
  const total = (key) => {
    const known = Object.values(status.inverters).map((inverter) => inverter[key]).filter((value) => value !== null);
    return known.length ? known.reduce((a, b) => a + b) / 1000 : null;
  };
  showPower(total("p_w"), total("q_var"));
  showCharts({ points, gap_s: 10 + 3 * status.period_s, limits_pu: [least, most], nominal_v });
}

function showLadder(status) {
  fill("ladder", [...status.ladder, null].map((law) => {
    const step = element("li", law ?? "the inverters' own settings");
    if (law === status.law) step.setAttribute("aria-current", "step");
    return step;
  }));
}

function aboutBattery({ discharging, charging_w: watts, charge_pu: charge }) {
  const flow = discharging ? "discharging" : watts > 0 ? "charging" : null;
  const parts = [charge !== null && `${number(charge, 0, 100)} % full`, flow];
  return `battery ${parts.filter(Boolean).join(", ")}`.trim();
}

function about(inverter) {
  const { state, battery, writes_left: left, max_writes_per_day: budget } = inverter;
  const writes = budget && `${left} of ${budget} writes left, no fail-safe timer`;
  return [state, battery && aboutBattery(battery), writes].filter(Boolean).join("; ");
}

function showInverters(inverters) {
  const limited = inverters.some(([, i]) => i.ceiling_w !== null);
  byId("ceiling").hidden = !limited;
  fill("inverters", inverters.map(([name, i]) => {
    const values = [i.p_w, i.cap_w, ...(limited ? [i.ceiling_w] : []), i.q_var, i.q_set_var];
    return row([name, [about(i), "words"], ...values.map((value) => number(value, 2, 0.001))]);
  }));
}

function showEnergy({ lost_kwh: lost, lost_pct: share, budget_pct: budget, method }) {
  byId("energy-card").hidden = lost === null;
  put("energy", `${number(lost, 2)} kWh`, "big");
  put("budget", `${number(share ?? 0, 1)} % of what it could have given, ${budget === null ? "with no budget" : `against a budget of ${budget} %`}`);
  put("energy-method", `An estimate. ${method}`);
}

function asks(peer) {
  const parts = [
    peer.absorb && `absorbing ${number(peer.absorb, 0, 100)} %`,
    peer.inject && `injecting ${number(peer.inject, 0, 100)} %`,
    peer.curtail_pu && `a cut of ${number(peer.curtail_pu, 0, 100)} %`,
  ];
  return parts.filter(Boolean).join(", ") || "nothing";
}

function showPeers(status) {
  const need = (peer) => peer.absorb + peer.inject + peer.curtail_pu;
  const peers = Object.entries(status.peers).sort(([, a], [, b]) => need(b) - need(a));
  byId("peers-card").hidden = !status.ladder.includes("neighbour");
  put("peers-title", `Peers: ${peers.length || "none"} heard${peers.length > MOST_PEERS ? ", the neediest shown" : ""}`);
  fill("peers", peers.slice(0, MOST_PEERS).map(([name, peer]) =>
    row([name, [asks(peer), "words"], `${number(peer.age_s, 0)} s ago`])));
}

keepFresh(async () => {
  const [status, points] = await Promise.all([get("api/status"), get("api/trace")]);
  document.title = `${status.site} · Voltwarden`;
  put("site", status.site);
  put("mode", status.mode, `badge ${status.mode === "control" ? "good" : "warning"}`);
  put("health", status.healthy ? (status.asleep ? "asleep" : "healthy") : "unhealthy", `badge ${status.healthy ? "good" : "critical"}`);
  const alarms = status.alarm_details.map(({ text, code, severity, since_unix_s: since }) =>
    `${text} (${code}, ${severity}, since ${new Date(1000 * since).toLocaleString()})`);
  fill("alarms", [status.problem, ...alarms].filter(Boolean).map((alarm) => element("li", words(alarm))));
  showMeasured(status, points);
  showLadder(status);
  put("reason", status.reason ?? "");
  put("mode-text", status.mode_text);
  put("let-go", status.let_go_warning ?? "");
  showInverters(Object.entries(status.inverters));
  showEnergy(status.energy);
  showPeers(status);
  const dropped = Object.values(status.dropped_messages).reduce((a, b) => a + b, 0);
  put("counts", `Voltwarden ${status.version} · ${status.cycles} cycles of ${status.period_s} s, ${status.skipped_cycles} skipped · ${dropped} messages dropped`);
});
