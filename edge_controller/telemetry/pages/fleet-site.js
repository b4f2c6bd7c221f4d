// One site, as the desk has heard it.

import { showCharts } from "./charts.js";
import { byId, element, fill, number, put, row, showPower, showVoltage, words } from "./common.js";
import { ago, remedyOf, versionOf } from "./fleet-table.js";

function showFindings(site, codes) {
  const items = site.findings.map(({ code, severity, text, since_unix_s: since }) => {
    const began = since === null ? "" : `, since ${new Date(1000 * since).toLocaleString()}`;
    const remedy = remedyOf(codes.find((found) => found.code === code)?.remedy ?? "");
    const lines = [element("div", words(text)), element("div", [...words(`${code}, ${severity}${began}. `), ...remedy], "quiet")];
    return element("li", lines, severity);
  });
  fill("findings", items.length ? items : [element("li", element("div", site.state), "good")]);
}

function showDoing(site) {
  const share = site.available_kwh ? `, ${number(site.lost_kwh / site.available_kwh, 1, 100)} %` : "";
  fill("doing", [
    ["Law in force", site.law ?? (site.live ? "none" : "–")],
    ["Cap", site.cap_pu === null ? "–" : site.cap_pu === 1 ? "none" : `${number(site.cap_pu, 0, 100)} % of its rating`],
    ["Energy lost today", site.lost_kwh === null ? "–" : `${number(site.lost_kwh, 2)} kWh${share}`],
    ["Version", versionOf(site)],
    ["Last heard", ago(site.age_s)],
  ].map(row));
  put("let-go", site.let_go_warning ?? "");
}

function showSettings({ settings, wanted, drifted, planned }) {
  const shown = (values, key) => (values && key in values ? String(values[key] ?? "none") : "–");
  put("wanted", planned ? "It should have" : "Most have");
  fill("settings", Object.keys({ ...wanted, ...settings }).map((key) =>
    row([key, [shown(settings, key), drifted.includes(key) ? "warning" : ""], shown(wanted, key)])));
}

export function showSite(site, codes) {
  byId("one").classList.remove("waits");
  byId("one").classList.toggle("missing", !site);
  put("mode", site?.mode ?? "", site?.mode ? `badge ${site.mode === "control" ? "good" : "warning"}` : "");
  put("about", site?.group ? `in the group ${site.group}` : "");
  if (!site) return fill("findings", [element("li", element("div", "There is no such site."), "warning")]);
  showFindings(site, codes);
  showVoltage(site.v_pu, site.beyond, site.limits_pu ?? site.trace.limits_pu, site.trace.nominal_v);
  showPower(site.p_kw, site.q_kvar);
  showCharts(site.trace);
  showDoing(site);
  showSettings(site);
}
