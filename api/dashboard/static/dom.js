// Builds pages from DOM nodes, and formats values for them.
// No string is ever parsed as markup, so whatever an agent wrote stays text.

import { Away } from "./api.js";
import { showAway } from "./away.js";

// Gives a node its attributes, listeners and children.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(node.style, value);
    else if (value || value === 0 || (name === "value" && value === ""))
      node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...nodes(children));
  return node;
}

// Flattens children, and drops the empty ones, so that a caller can write `condition && node`.
const nodes = (children) => [children].flat(Infinity).filter((child) => child || child === 0);

// Makes an element, as in h("a.button", {href}, "text"). The attributes can be left out.
export function h(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  return fill(
    document.createElement(tag || "div"),
    { class: classes.join(" "), ...attributes },
    children,
  );
}

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Makes a part of a page that `update` redraws, but only when the data has changed.
// A redraw keeps the focus, and keeps open whatever was unfolded.
export function region(name, draw) {
  const node = h(name);
  let drawn;
  node.update = (...data) => {
    const json = JSON.stringify(data);
    if (json === drawn) return;
    drawn = json;
    const identify = (element) =>
      element.dataset.name ?? element.getAttribute("href") ?? element.textContent;
    const focused = node.contains(document.activeElement) && identify(document.activeElement);
    const opened = [...node.querySelectorAll("details[open] > summary")].map(identify);
    node.replaceChildren(...nodes(draw(...data)));
    for (const element of node.querySelectorAll("summary"))
      element.parentNode.open ||= opened.includes(identify(element));
    if (focused)
      [...node.querySelectorAll("a, button, summary, [tabindex]")]
        .find((element) => identify(element) === focused)
        ?.focus({ preventScroll: true });
  };
  return node;
}

const TONES = {
  good: "completed in_review verified no_worse online merged winner passed fails_on_base ready",
  bad: "failed lost rejected offline",
  warn:
    "stopped interrupted aborted unchecked question stuck warnings draining " +
    "passes_on_base inconclusive",
  busy: "assigned running verifying judging delivering",
};

// Returns the class that colours a state or a verdict.
export const tone = (word) =>
  Object.keys(TONES).find((name) => TONES[name].split(" ").includes(word)) ?? "plain";

export const badge = (word, text) =>
  word && h(`span.badge.${tone(word)}`, text ?? word.replaceAll("_", " "));

export const taskLink = (id, ...text) =>
  h("a", { href: `#/tasks/${encodeURIComponent(id)}` }, text.length ? text : id);

// Makes a link to another site. A URL that is not HTTP gets no link.
export const externalLink = (url, text) =>
  /^https?:\/\//i.test(url) &&
  h("a", { href: url, target: "_blank", rel: "noreferrer" }, `${text} ↗`);

// Makes the placeholder for a page or a pane with nothing in it.
export const empty = (title, ...advice) =>
  h(".empty", h("strong", title), advice.length > 0 && h("p", advice));

// Makes a table that scrolls sideways. Each row is a list of cells.
export function table(headers, rows) {
  const header = (text) => h("th", { scope: "col" }, text);
  const cell = (content) => h("td", content);
  const row = (cells) => h("tr", cells.map(cell));
  const head = h("thead", h("tr", headers.map(header)));
  return h(".scrolls", { tabindex: 0 }, h("table", head, h("tbody", rows.map(row))));
}

// Makes a list of terms from an object. A term whose value is empty is left out.
export function termList(values) {
  const pair = ([term, value]) => value && [h("dt", term), h("dd", value)];
  return h("dl", Object.entries(values).map(pair));
}

// Has the browser save these pieces of text as a file.
export function saveFile(name, pieces, type) {
  const href = URL.createObjectURL(new Blob(pieces, { type }));
  h("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
}

export const meter = (value, max, label) =>
  h("meter", { value, max: max || 1, "aria-label": label });

// Writes a number with its noun, as in "2 tasks".
export const count = (number, noun) =>
  `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export function dollars(amount) {
  if (amount === null) return "unknown";
  if (amount > 0 && amount < 0.0001) return "<$0.0001";
  const digits = { minimumFractionDigits: 2, maximumFractionDigits: amount < 1 ? 4 : 2 };
  return `$${amount.toLocaleString("en", digits)}`;
}

// Writes a number of seconds in the largest unit that fits.
export function duration(seconds) {
  const [size, unit] = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
  ].find(([size]) => seconds >= size) ?? [1, "s"];
  return `${seconds < 10 ? Math.max(seconds, 0).toFixed(1) : Math.round(seconds / size)} ${unit}`;
}

// Makes an element that says how long ago a moment was.
export function ago(moment) {
  const seconds = (Date.now() - new Date(moment)) / 1000;
  const text = seconds < 60 ? "just now" : `${duration(seconds)} ago`;
  return h("time", { datetime: moment, title: new Date(moment).toLocaleString() }, text);
}

// Puts an error into a notice. That the server is away is said once, at the top of the page.
export function report(notice, error) {
  const isAway = error instanceof Away;
  notice.textContent = isAway ? "" : error.message;
  notice.toggleAttribute("data-passing", error.status >= 500);
  if (isAway) showAway({ wasAsked: true });
}

// Makes a button that shows when its work is under way, and puts any error into `notice`.
export function action(label, notice, work, style = "", attributes = {}) {
  async function onclick({ currentTarget: button }) {
    if (button.ariaBusy === "true") return;
    button.ariaBusy = "true";
    notice.textContent = "";
    try {
      await work();
    } catch (error) {
      report(notice, error);
    }
    button.ariaBusy = "false";
    markStale();
  }
  return h(`button${style}`, { type: "button", onclick, ...attributes }, label);
}

// Makes a place for an error, which a screen reader reads out.
export const notice = () => h("p.notice", { role: "alert" });

// Asks for the current page to be refreshed soon.
export const markStale = () => document.dispatchEvent(new Event("stale"));
