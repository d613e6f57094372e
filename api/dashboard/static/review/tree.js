// Shows a diff's files as a tree. It is one tab stop, and the arrow keys move within it.

import { h } from "../dom.js";
import { visible } from "./code.js";
import { blankCounts, fillCounts } from "./counts.js";
import { marksOf } from "./findings.js";

const ROW_HEIGHT = 25;
const LETTERS = { added: "A", deleted: "D", modified: "M", renamed: "R" };
const BLANK_ITEM = h(
  "li",
  h(
    "button.diff-entry",
    { type: "button", tabindex: -1 },
    h("span.diff-status", { role: "img" }),
    h("span.diff-entry-name"),
    h("span.diff-marks"),
    blankCounts(),
  ),
);

const isShown = (button) => !button.closest("[hidden]");

// Returns nested maps, from a folder's name with its slash to a map, or from a name to a view.
function nested(views) {
  const root = new Map();
  for (const view of views) {
    const names = view.file.path.split(/(?<=\/)/);
    let folder = root;
    for (const name of names.slice(0, -1)) {
      if (!folder.has(name)) folder.set(name, new Map());
      folder = folder.get(name);
    }
    folder.set(names.at(-1), view);
  }
  return root;
}

// Makes the tree. `onChoose` gets the view of a chosen file, and `onFilter` the filter's text.
export function fileTree({ onChoose, onFilter, isViewed }) {
  const filter = h("input", {
    type: "text",
    placeholder: "Filter files",
    "aria-label": "Filter files",
    oninput: () => onFilter(filter.value),
  });
  const list = h("ul", { onkeydown, onfocusin: ({ target }) => setTabStop(target) });
  const node = h(".diff-tree", { role: "group", "aria-label": "File tree" }, filter, list);
  const folded = new Set();
  let entries = new Map(); // the button of each view
  let tabStop;
  let current;

  function setTabStop(button) {
    if (tabStop) tabStop.tabIndex = -1;
    tabStop = button;
    if (tabStop) tabStop.tabIndex = 0;
  }
  function onkeydown(event) {
    const { key, target } = event;
    const buttons = [...list.querySelectorAll("button")].filter(isShown);
    const at = buttons.indexOf(target);
    const next = { ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: buttons.length - 1 }[key];
    const folds = key === "ArrowLeft" && target.ariaExpanded === "true";
    const unfolds = key === "ArrowRight" && target.ariaExpanded === "false";
    if (folds || unfolds) target.click();
    else if (next !== undefined) buttons[next]?.focus();
    else return;
    event.preventDefault();
  }

  function fileItem(name, view) {
    const { path, status } = view.file;
    const item = BLANK_ITEM.cloneNode(true);
    const button = item.firstChild;
    const [letter, label, , counts] = button.children;
    button.title = path;
    button.addEventListener("click", () => onChoose(view));
    letter.ariaLabel = status;
    letter.textContent = LETTERS[status];
    label.append(...visible(name));
    fillCounts(counts, view.file);
    entries.set(view, button);
    if (view.notes.length > 0 || isViewed(view.file)) mark(view);
    return item;
  }
  function folderItem(name, folder, parent) {
    const [[onlyName, only]] = folder;
    if (folder.size === 1 && only instanceof Map) return folderItem(name + onlyName, only, parent);
    const path = parent + name;
    const inside = h("ul", items(folder, path));
    function show() {
      inside.hidden = folded.has(path);
      button.ariaExpanded = String(!inside.hidden);
    }
    function onclick() {
      if (!folded.delete(path)) folded.add(path);
      show();
    }
    const label = h("span.diff-entry-name", visible(name.slice(0, -1)));
    const attributes = { type: "button", tabindex: -1, title: path, onclick };
    const button = h("button.diff-folder", attributes, label);
    const item = h("li", button, inside);
    const rows = 1 + inside.querySelectorAll("li").length;
    item.style.containIntrinsicHeight = `auto ${rows * ROW_HEIGHT}px`;
    show();
    return item;
  }
  const items = (folder, path) =>
    [...folder].map(([name, item]) =>
      item instanceof Map ? folderItem(name, item, path) : fileItem(name, item),
    );

  function draw(views) {
    const focused = list.contains(document.activeElement) && document.activeElement.title;
    entries = new Map();
    list.replaceChildren(...items(nested(views), ""));
    const buttons = [...list.querySelectorAll("button")];
    setTabStop(buttons[0]);
    if (focused) buttons.find(({ title }) => title === focused)?.focus({ preventScroll: true });
  }
  // Shows whether a file was viewed, and what notes it has.
  function mark(view) {
    const tick = h("span.plus", { role: "img", "aria-label": "viewed" }, "✓");
    const marks = [...marksOf(view.notes, false), ...(isViewed(view.file) ? [tick] : [])];
    const holder = entries.get(view)?.querySelector(".diff-marks");
    holder?.replaceChildren(...marks);
  }
  // Highlights the file that is being read, and keeps it in sight without scrolling the page.
  function setCurrent(view) {
    const button = entries.get(view);
    if (button === current) return;
    if (current) current.ariaCurrent = null;
    current = button;
    if (!button) return;
    button.ariaCurrent = "true";
    // If the tree moved while an entry is pressed, the click would be lost.
    if (!isShown(button) || list.matches(":active")) return;
    const [item, box] = [button, list].map((one) => one.getBoundingClientRect());
    list.scrollTop += Math.min(item.top - box.top, 0) + Math.max(item.bottom - box.bottom, 0);
  }
  return { node, filter, draw, mark, setCurrent };
}
