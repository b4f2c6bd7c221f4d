// Values reach the page as text nodes only, so a device's or a peer's words stay words.

const REFRESH_MS = 2000;
const LONGEST_WORD = 40;

export const byId = (id) => document.getElementById(id);

export function element(tag, content, className) {
  const made = document.createElement(tag);
  made.append(...[content].flat());
  if (className) made.className = className;
  return made;
}

// Only what has changed is touched, so that a selection outlives a refresh.
export function put(id, text, className) {
  const found = byId(id);
  if (found.textContent !== String(text)) found.textContent = text;
  if (className !== undefined) found.className = className;
}

export function fill(target, children) {
  const parent = typeof target === "string" ? byId(target) : target;
  const old = [...parent.childNodes];
  children.forEach((child, k) => {
    const node = typeof child === "string" ? new Text(child) : child;
    if (!old[k]) parent.append(node);
    else if (!old[k].isEqualNode(node)) old[k].replaceWith(node);
  });
  old.slice(children.length).forEach((node) => node.remove());
}

// A browser would end a line at the hyphen of a code or a name, or between a number and its unit.
export function words(text) {
  return text.split(/((?<!\S)(?:\S+-\S+|[\d.]+ (?:%|s|min|h|pu)(?![\w-])))/).map((piece, k) =>
    k % 2 && piece.length <= LONGEST_WORD ? element("span", piece, "whole") : piece);
}

// Each cell is a text, or a text and its class.
export function row(cells) {
  return element("tr", cells.map((cell) => {
    const [text, className] = [cell].flat();
    return element("td", words(text), className);
  }));
}

export function number(value, decimals, scale = 1) {
  if (value === null) return "–";
  return (Number((value * scale).toFixed(decimals)) + 0).toFixed(decimals);
}

export function limitsInWords([least, most], nominal) {
  const volts = nominal ? `(${number(least, 0, nominal)} to ${number(most, 0, nominal)} V)` : "";
  return [`${least} to ${most} pu`, volts].map((range) => range.replaceAll(" ", "\u00a0")).join(" ").trim();
}

// The card that both pages have. `pu` is the voltage that is nearest to a limit.
export function showVoltage(pu, beyond, limits, nominal) {
  const word = !beyond ? "Within" : pu > limits[1] ? "Over" : "Under";
  put("voltage", pu === null ? "No reading" : `${number(pu, 3)} pu`, `big ${pu === null ? "" : beyond ? "critical" : "good"}`);
  put("volts", pu !== null && nominal ? `${number(pu, 1, nominal)} V` : "");
  put("limits", limits ? `${pu === null ? "Its limits are" : `${word} its limits,`} ${limitsInWords(limits, nominal)}` : "");
}

export function showPower(kw, kvar) {
  put("kw", `${number(kw, 2)} kW`);
  put("kvar", `${number(kvar, 2)} kvar`);
}

// It gives null for what does not exist.
export async function get(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(8000) });
  if (reply.status === 404) return null;
  if (!reply.ok) throw new Error(reply.statusText);
  return reply.json();
}

// Old figures must never pass for live ones. Returns a function that refreshes at once.
export function keepFresh(refresh, { whileHidden = false } = {}) {
  let timer, answered, turn = 0;
  async function again() {
    const mine = ++turn;
    clearTimeout(timer);
    if (document.hidden && !whileHidden) return document.body.classList.add("stale");
    const lost = await refresh().then(() => false, () => true);
    if (mine !== turn) return;
    if (!lost) answered = new Date();
    else document.title = "No answer · Voltwarden";
    put("lost-since", answered ? `What is shown is from ${answered.toLocaleString()}.` : "");
    byId("lost").hidden = !lost;
    document.body.classList.toggle("stale", lost);
    timer = setTimeout(again, REFRESH_MS);
  }
  document.addEventListener("visibilitychange", again);
  again();
  return again;
}
