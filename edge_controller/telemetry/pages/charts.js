// The two charts of a site. Each point is [age in s, lowest pu, highest pu, kW, kvar], oldest first.

import { byId, number } from "./common.js";

const [LEFT, RIGHT, TOP, BOTTOM, HEIGHT] = [46, 40, 24, 40, 200];
const TIME_STEPS_S = [15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 86400];

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

const label = (x, y, anchor, text) => shape("text", { x, y, "text-anchor": anchor }, text);

// Round values that take in low and high, and the decimals that they need.
function ticksFor(low, high) {
  const rough = (high - low) / 5;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((times) => times * unit >= rough * 0.999);
  const [first, last] = [Math.floor(low / step + 1e-6), Math.ceil(high / step - 1e-6)];
  const ticks = Array.from({ length: last - first + 1 }, (_, k) => (first + k) * step);
  return [ticks, Math.min(Math.max(-Math.floor(Math.log10(step) + 1e-6), 0), 6)];
}

function timeAxis(oldest, width) {
  const most = Math.max(Math.floor(width / 70), 2);
  const step = TIME_STEPS_S.find((s) => oldest <= s * most) ?? 86400 * Math.ceil(oldest / 86400 / most);
  const count = Math.max(Math.ceil(oldest / step), 2);
  const [unit, length] = step >= 3600 ? ["hours", 3600] : step >= 60 ? ["minutes", 60] : ["seconds", 1];
  const x = (age) => LEFT + width * (1 - age / (count * step));
  const labels = Array.from({ length: count + 1 }, (_, k) =>
    label(x(k * step), HEIGHT - BOTTOM + 18, "middle", k ? (k * step) / length : "now"));
  return [x, [...labels, label(LEFT + width / 2, HEIGHT - 4, "middle", `${unit} ago`)]];
}

function draw(id, points, gap, { lines, marks, markClass, least, unit, other }) {
  const svg = byId(id);
  const width = Math.max(svg.getBoundingClientRect().width, 240) - LEFT - RIGHT;
  const values = [...marks, ...points.flatMap((point) => lines.map(([k]) => point[k]))]
    .filter((value) => value !== null && Math.abs(value) < 1e9);
  const low = values.length ? Math.min(...values) : 1;
  const [ticks, decimals] = ticksFor(low, Math.max(...values, low + least));
  const y = (value) => HEIGHT - BOTTOM - ((HEIGHT - BOTTOM - TOP) * (value - ticks[0])) / (ticks.at(-1) - ticks[0]);
  const [x, times] = timeAxis(points[0]?.[0] ?? 0, width);
  const across = (levels) => levels.map((level) => `M${LEFT},${y(level).toFixed(1)}h${width}`).join("");
  // A line breaks where nothing was known.
  const trace = (k) => points.map((point, n) => {
    const joined = n && points[n - 1][k] !== null && points[n - 1][0] - point[0] <= gap;
    return point[k] === null ? "" : `${joined ? "L" : "M"}${x(point[0]).toFixed(1)},${y(point[k]).toFixed(1)}h0`;
  }).join("");
  svg.setAttribute("height", points.length ? HEIGHT : 0);
  svg.replaceChildren(
    shape("path", { class: "grid", d: across(ticks) }),
    shape("path", { class: markClass, d: across(marks) }),
    ...lines.map(([k, name]) => shape("path", { class: `trace ${name}`, d: trace(k) })),
    label(0, 11, "start", unit),
    ...ticks.map((tick) => label(LEFT - 6, y(tick) + 4, "end", number(tick, decimals))),
    ...(other ? [label(LEFT + width + 6, 11, "start", other.unit)] : []),
    ...(other ? ticks.map((tick) => label(LEFT + width + 6, y(tick) + 4, "start", number(tick, 0, other.scale))) : []),
    ...times,
  );
}

export function showCharts({ points, gap_s: gap, limits_pu: limits, nominal_v: nominal }) {
  draw("voltage-chart", points, gap, {
    lines: [[1, "low"], [2, "high"]], marks: limits ?? [], markClass: "limit", least: 0.05,
    unit: "pu", other: nominal && { unit: "V", scale: nominal },
  });
  draw("power-chart", points, gap, {
    lines: [[3, "p"], [4, "q"]], marks: [0], markClass: "zero", least: 1, unit: "kW, kvar",
  });
}
