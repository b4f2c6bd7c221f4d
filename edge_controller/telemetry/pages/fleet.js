// The fleet page. What the operator has chosen is in the address, so it can be linked to and reloaded.

import { byId, element, fill, get, keepFresh, number, put, words } from "./common.js";
import { showSite } from "./fleet-site.js";
import { chosen, linkWith, remedyOf, showTable, SORTS } from "./fleet-table.js";

let fleet = null;

function showTiles({ sites, connected }) {
  const live = sites.filter((site) => site.live);
  const known = (key) => live.map((site) => site[key]).filter((value) => value !== null);
  const total = (key) => (known(key).length ? known(key).reduce((a, b) => a + b) : null);
  const count = (holds) => live.filter(holds).length;
  const [silent, beyond] = [sites.length - live.length, count((site) => site.beyond)];
  const spans = known("voltage_pu").flat();
  const range = [Math.min, Math.max].map((pick) => number(spans.reduce((a, b) => pick(a, b), spans[0] ?? null), 3));
  const [lost, available] = [total("lost_kwh"), total("available_kwh")];
  const untold = live.length - known("lost_kwh").length;
  put("heard", connected ? `${live.length} of ${sites.length}` : "–", `big ${silent ? "critical" : ""}`);
  put("heard-note", connected ? `${silent || "none"} silent, ${count((site) => site.asleep) || "none"} asleep` : "");
  put("beyond", spans.length ? beyond : "–", `big ${beyond ? "critical" : ""}`);
  put("beyond-note", spans.length ? `${range.join(" to ")}\u00a0pu` : "");
  put("power", `${number(total("p_kw"), 0)} kW`);
  put("power-note", live.length ? `${number(total("q_kvar"), 0)} kvar` : "");
  put("energy", `${number(lost, 1)} kWh`);
  put("energy-note", [
    available ? `${number(lost / available, 1, 100)}\u00a0%` : "",
    lost !== null && silent + untold ? `at ${known("lost_kwh").length} sites` : "",
  ].filter(Boolean).join(", "));
}

function showCodes({ codes }) {
  byId("codes-card").hidden = !codes.length;
  fill("codes", codes.map(({ code, severity, count, remedy }) => {
    const link = element("a", [element("b", String(count)), ` ${code}`], `badge ${severity}`);
    const picked = code === chosen("code");
    link.href = linkWith({ code: picked ? "" : code, rows: "" });
    link.title = `${severity}: ${remedy}`;
    if (picked) link.setAttribute("aria-current", "true");
    return element("li", [link, element("span", remedyOf(remedy), "quiet remedy")], picked ? "picked" : "");
  }));
}

function show() {
  const name = chosen("site");
  [byId("all").hidden, byId("one").hidden] = [Boolean(name), !name];
  put("site", name);
  if (!name) byId("back").href = linkWith({});
  byId("sort").value = Object.hasOwn(SORTS, chosen("sort")) ? chosen("sort") : "state";
  if (byId("search").value !== chosen("search")) byId("search").value = chosen("search");
  if (!fleet) return;
  const troubled = fleet.sites.filter((site) => !site.ok).length;
  document.title = `${fleet.connected ? (troubled ? `(${troubled}) ` : "") : "No broker · "}${name || "Fleet"} · Voltwarden`;
  put("headline", fleet.headline);
  fill("alarms", fleet.notices.map((notice) => element("li", words(notice))));
  if (name) return;
  showTiles(fleet);
  showCodes(fleet);
  showTable(fleet.sites);
}

const refresh = keepFresh(async () => {
  const name = chosen("site");
  const [all, site] = await Promise.all([get("api/fleet"), name && get(`api/site?${new URLSearchParams({ name })}`)]);
  fleet = all;
  show();
  if (name && name === chosen("site")) showSite(site, fleet.codes);
}, { whileHidden: true });

function choose(changes) {
  history.replaceState(null, "", linkWith(changes));
  show();
}

fill("sort", Object.entries(SORTS).map(([key, { words: text }]) => new Option(text, key)));
byId("sort").addEventListener("change", (event) => choose({ sort: event.target.value, reverse: "" }));
byId("search").addEventListener("input", (event) => choose({ search: event.target.value, rows: "" }));
addEventListener("hashchange", () => {
  show();
  if (!chosen("site")) return;
  byId("one").classList.add("waits"); // it still holds another site's figures
  scrollTo(0, 0);
  refresh();
});
show();
