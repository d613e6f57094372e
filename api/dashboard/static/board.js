// The board: what needs a person comes first.

import { get } from "./api.js";
import { ago, badge, count, dollars, empty, h, region } from "./dom.js";

const SHELVES = {
  question: "Asking you",
  stuck: "Stuck in review",
  warnings: "Done, with warnings",
  failed: "Failed",
  ready: "Ready to merge",
  running: "Running",
  queued: "Waiting",
  done: "Earlier",
};
const FIRST = 8;
const MOST = 500;

function row(task) {
  const size = task.files > 0 && [h("span.plus", `+${task.insertions}`), " ", h("span.minus", `−${task.deletions}`)];
  const word = task.merged ? "merged" : task.question ? "question" : task.state === "completed" ? (task.verdict ?? task.state) : task.state;
  return h(
    "li",
    h(
      "a.row",
      { href: `#/tasks/${task.alias}` },
      h("span.status", badge(word)),
      h("span.what", h("span.title", task.title), task.note && h("span.note", task.note)),
      h("span.facts", h("span", size), h("span.agent", task.agent), h("span", task.cost_usd ? dollars(task.cost_usd) : ""), ago(task.created_at)),
    ),
  );
}

export function board({ server }) {
  const filters = Object.fromEntries(new URLSearchParams(location.hash.split("?")[1]));
  let limit = filters.shelf ? 100 : FIRST;

  function control(name, node) {
    node.value = filters[name] ?? "";
    node.addEventListener("input", () => {
      filters[name] = node.value;
      limit = filters.shelf ? 100 : FIRST;
      history.replaceState(null, "", `#/?${new URLSearchParams(Object.entries(filters).filter(([, value]) => value))}`);
      document.dispatchEvent(new Event("stale"));
    });
    return node;
  }

  const select = (name, all, options) =>
    control(name, h("select", { "aria-label": all }, h("option", { value: "" }, all), options.map(([value, text]) => h("option", { value }, text))));

  function more({ name, total, tasks }) {
    if (total <= tasks.length) return null;
    if (!filters.shelf) return h("a.more", { href: `#/?${new URLSearchParams({ ...filters, shelf: name })}` }, `All ${total.toLocaleString("en")}`);
    if (limit >= MOST) return h("p.more.muted", `These are the newest ${MOST}. Search for the rest.`);
    return h("button.more", { onclick: () => ((limit += 100), document.dispatchEvent(new Event("stale"))) }, "Show more");
  }

  const shelves = region("", (found) => {
    if (found.length === 0 && Object.values(filters).some(Boolean)) return empty("No task matches");
    if (found.length === 0) return empty("No tasks yet", "Choose New task, or go to a checkout and run ", h("code", 'shiftboss run "Mend the failing test"'));
    return found.map((shelf) =>
      h(`section.shelf.${shelf.name}`, h("h2", SHELVES[shelf.name], h("span.total", shelf.total.toLocaleString("en"))), h("ul.card", shelf.tasks.map(row)), more(shelf)),
    );
  });
  const node = h(
    "",
    h("h1.unseen", "Tasks"),
    h(
      "search.filters",
      control("q", h("input", { type: "search", maxlength: 200, placeholder: "Search titles, ids and labels", "aria-label": "Search" })),
      select("shelf", "Any state", Object.entries(SHELVES)),
      select("agent", "Any agent", server.agents.map((name) => [name, name])),
    ),
    shelves,
  );

  async function refresh() {
    const found = (await get("board", { ...filters, limit })).shelves;
    shelves.update(found, filters, Math.floor(Date.now() / 60_000));
    const waiting = found.filter(({ name }) => !["running", "queued", "done"].includes(name)).reduce((sum, { total }) => sum + total, 0);
    return waiting ? `${count(waiting, "task")} for you` : "Tasks";
  }
  return { node, refresh };
}
