// Values reach the page as text nodes only, so a device's or a peer's words stay words.

export function element(tag, text, className) {
  const made = document.createElement(tag);
  made.textContent = text;
  if (className) made.className = className;
  return made;
}

export function put(id, text, className) {
  const found = document.getElementById(id);
  found.textContent = text;
  if (className !== undefined) found.className = className;
}

export function fill(id, children) {
  document.getElementById(id).replaceChildren(...children);
}

// Each cell is a text, or a text and its class.
export function row(cells) {
  const made = element("tr", "");
  made.append(...cells.map((cell) => element("td", ...[cell].flat())));
  return made;
}

export function number(value, decimals, scale = 1) {
  if (value === null) return "–";
  return (Number((value * scale).toFixed(decimals)) + 0).toFixed(decimals);
}

export async function get(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(4000) });
  return reply.json();
}

// Old figures must never pass for live ones.
export async function keepFresh(refresh) {
  let lost = false;
  try {
    if (!document.hidden) await refresh();
  } catch {
    lost = true;
  }
  document.getElementById("lost").hidden = !lost;
  document.body.classList.toggle("stale", lost);
  setTimeout(keepFresh, 2000, refresh);
}
