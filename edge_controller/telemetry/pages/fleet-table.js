// The table of sites: what is searched for, in which order, and how much of it.

import { byId, element, fill, limitsInWords, number, put, words } from "./common.js";

const PAGE = 200; // rows, since a browser is slow to lay out thousands
const shown = new WeakMap(); // by row, what it was filled from
const byName = new Intl.Collator("en", { numeric: true }).compare;
const negative = (value) => (value === null ? null : -value);
const headroom = ({ voltage_pu: span, limits_pu: limits }) => span && Math.min(span[0] - limits[0], limits[1] - span[1]);

// Each puts the worst first. The sites come in the order of their state.
export const SORTS = {
  state: { words: "Trouble first", key: (_, place) => place },
  site: { words: "By name", key: (site) => site.site },
  voltage: { words: "Nearest to a limit", key: headroom },
  lost: { words: "Most energy lost", key: (site) => negative(site.lost_kwh) },
  cap: { words: "Deepest cap", key: (site) => site.cap_pu },
  heard: { words: "Longest unheard", key: (site) => -(site.age_s ?? Number.MAX_VALUE) },
  kw: { words: "Most power", key: (site) => negative(site.p_kw) },
  kvar: { words: "Most vars absorbed", key: (site) => site.q_kvar },
  mode: { words: "By mode", key: (site) => site.mode },
  law: { words: "By law", key: (site) => site.law },
  version: { words: "By version", key: (site) => (site.live ? site.release ?? "" : null) },
};

// Each has its sort, its head, its class, and its cell's content.
const COLUMNS = [
  ["site", "Site", "name", (site) => [link(site.site, `#${new URLSearchParams({ site: site.site })}`)]],
  ["state", "State", "words state", state],
  ["voltage", "Voltage", "voltage", voltage],
  ["kw", "kW", "roomy", (site) => [number(site.p_kw, 1)]],
  ["kvar", "kvar", "roomy", (site) => [number(site.q_kvar, 1)]],
  ["cap", "Cap", "roomy", (site) => [site.cap_pu === null || site.cap_pu === 1 ? "–" : `${number(site.cap_pu, 0, 100)} %`]],
  ["lost", "Lost today", "lost", (site) => [site.lost_kwh === null ? "" : `${number(site.lost_kwh, 2)} kWh`]],
  ["mode", "Mode", "left mode", (site) => [site.mode ?? ""]],
  ["law", "Law", "left roomy", (site) => [site.law ?? "–"]],
  ["version", "Version", "left roomy", (site) => [versionOf(site)]],
  ["heard", "Heard", "heard", (site) => [ago(site.age_s)]],
];

export const chosen = (key) => new URLSearchParams(location.hash.slice(1)).get(key) ?? "";

export function linkWith(changes) {
  const all = { ...Object.fromEntries(new URLSearchParams(location.hash.slice(1))), ...changes };
  return `#${new URLSearchParams(Object.entries(all).filter(([, value]) => value))}`;
}

export const versionOf = (site) => (site.live ? site.release ?? "first" : "–");

export function ago(age) {
  if (age === null) return "not yet";
  const [unit, length] = [["days", 86400], ["h", 3600], ["min", 60]].find(([, s]) => age >= 2 * s) ?? ["s", 1];
  return `${Math.floor(age / length)} ${unit} ago`;
}

// Its backticks mark what is typed.
export const remedyOf = (text) => text.split("`").flatMap((piece, k) => (k % 2 ? element("code", words(piece)) : words(piece)));

const link = (text, href) => Object.assign(element("a", text), { href });

function state(site) {
  if (!site.findings.length) return [element("div", site.state, site.asleep ? "quiet" : "good")];
  return site.findings.map(({ severity, text }) => element("div", words(text), severity));
}

// The bar is the band between the limits, and the mark is the site's span of voltage.
function voltage({ v_pu: pu, voltage_pu: span, limits_pu: limits, nominal_v: nominal, beyond }) {
  if (pu === null) return [];
  const place = (v) => Math.round(Math.min(Math.max(15 + (70 * (v - limits[0])) / (limits[1] - limits[0]), 0), 100));
  const mark = element("i", "");
  mark.style.left = `${place(span[0])}%`;
  mark.style.width = `${place(span[1]) - place(span[0])}%`;
  const volts = element("span", nominal ? `${number(pu, 1, nominal)} V` : "", "volts");
  const all = element("span", [`${number(pu, 3)} pu`, volts, element("span", mark, "band")], beyond ? "critical" : "");
  all.title = `Its limits are ${limitsInWords(limits, nominal)}`;
  return [all];
}

function matching(sites) {
  const [code, terms] = [chosen("code"), chosen("search").toLowerCase().split(/\s+/)];
  return sites.filter((site) => {
    const codes = site.findings.map((found) => found.code);
    const text = [site.site, site.group, site.mode, site.law, versionOf(site), site.state, ...codes].join(" ").toLowerCase();
    return (!code || codes.includes(code)) && terms.every((term) => text.includes(term));
  });
}

// What is not known comes last, either way.
function sorted(sites, sort, sign) {
  const keyed = sites.map((site, place) => [SORTS[sort].key(site, place), site]);
  keyed.sort(([a], [b]) =>
    a === null || b === null ? (a === null) - (b === null) : sign * (typeof a === "string" ? byName(a, b) : a - b));
  return keyed.map(([, site]) => site);
}

function showHeads(sort, reverse) {
  fill("heads", COLUMNS.map(([key, text, className]) => {
    const head = element("th", link(text, linkWith({ sort: key, reverse: key === sort && !reverse ? "yes" : "" })), className);
    if (key === sort) head.setAttribute("aria-sort", "other");
    head.classList.toggle("reversed", key === sort && reverse);
    return head;
  }));
}

// A site keeps its row, so that a refresh takes away neither a click nor the focus.
function showRows(sites) {
  const body = byId("sites");
  const wanted = new Set(sites.map((site) => site.site));
  for (const old of [...body.rows]) if (!wanted.has(old.dataset.site)) old.remove();
  const rows = new Map([...body.rows].map((old) => [old.dataset.site, old]));
  let next = body.firstChild;
  for (const site of sites) {
    const line = rows.get(site.site) ?? element("tr", COLUMNS.map(([, , className]) => element("td", [], className)));
    if (shown.get(line) !== site) {
      shown.set(line, site);
      Object.assign(line.dataset, { site: site.site, severity: site.severity ?? "" });
      COLUMNS.forEach(([, , , content], k) => fill(line.cells[k], content(site)));
    }
    if (line === next) next = next.nextSibling;
    else body.insertBefore(line, next);
  }
}

export function showTable(all) {
  const [sort, reverse] = [byId("sort").value, Boolean(chosen("reverse"))];
  const sites = sorted(matching(all), sort, reverse ? -1 : 1);
  const most = chosen("rows") === "all" ? sites.length : PAGE;
  const narrowed = Boolean(chosen("code") || chosen("search"));
  showHeads(sort, reverse);
  showRows(sites.slice(0, most));
  put("found", narrowed ? `${sites.length} of ${all.length}${chosen("code") && `, with ${chosen("code")}`}` : "");
  Object.assign(byId("clear"), { hidden: !narrowed, href: linkWith({ code: "", search: "" }) });
  Object.assign(byId("more"), { hidden: sites.length <= most, href: linkWith({ rows: "all" }) });
  put("more", `Show the other ${sites.length - most}`);
}
