// Small helpers for elements, numbers and the packed arrays.
const byId = (id) => document.getElementById(id);
const ink = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim() || ink("muted");
const percent = (share) => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
const brief = (value) => String(Number(value.toPrecision(3)));
const whole = (count) => count.toLocaleString("en");
const isNarrow = () => innerWidth <= 700;
const stored = (act) => { try { return act(localStorage); } catch { return null; } };
const matches = (text, wanted) => wanted.toLowerCase().split(/\s+/).every((word) => text.toLowerCase().includes(word));

function bytes(base64) {
  const text = atob(base64), array = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) array[at] = text.charCodeAt(at);
  return array;
}
const floats = (base64) => new Float32Array(bytes(base64).buffer);
const integers = (base64) => new Uint32Array(bytes(base64).buffer);

// Text goes in as text nodes only, so that no name can become markup.
function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function inked(node, name) {
  node.style.setProperty("--ink", `var(--${name}, var(--muted))`);
  return node;
}

const badge = (text, colour = text) => inked(element("span", { className: "badge" }, text), colour);

const MEANINGS = { real: "A real fault, which is never learnt", harmless: "No fault, and not worth an alert", "new-normal": "A lasting change: end the event, and take this as normal" };

// Pressing the verdict that is given takes it back.
function verdictButtons(verdicts, isGiven, give) {
  return element("span", { className: "verdicts" }, ...verdicts.map((verdict) => {
    const onclick = (click) => { click.stopPropagation(); give(isGiven(verdict) ? null : verdict); };
    const properties = { className: verdict, title: MEANINGS[verdict], ariaPressed: String(isGiven(verdict)), onclick, onkeydown: (press) => press.stopPropagation() };
    return element("button", properties, verdict.replace("-", " "));
  }));
}

// The index of the first item for which `isAfter` holds, in a sorted array.
function firstWhere(array, isAfter) {
  let low = 0, high = array.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (isAfter(array[middle])) high = middle; else low = middle + 1;
  }
  return low;
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  byId("theme").textContent = theme === "dark" ? "Light" : "Dark";
}

// `redraw` is called after each change. The choice is remembered where the browser allows.
function followTheme(redraw) {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const preferred = () => stored((store) => store.getItem("mtad-theme")) || (system.matches ? "dark" : "light");
  setTheme(preferred());
  system.onchange = () => { setTheme(preferred()); redraw(); };
  byId("theme").onclick = () => {
    const theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
    stored((store) => store.setItem("mtad-theme", theme));
    setTheme(theme);
    redraw();
  };
}
