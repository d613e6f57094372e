// The audit trail: who changed what, and what was refused.

import { get } from "./api.js";
import { action, badge, empty, h, markStale, notice, region, saveFile, taskLink } from "./dom.js";
import { formField } from "./form-field.js";
import { liveTable } from "./live-table.js";
import { isAdmin } from "./rights.js";

const PAGE_SIZE = 50;
const LARGEST_PAGE = 1000;
const MOMENT = { dateStyle: "medium", timeStyle: "medium" };

// The target of these actions is an address, a path or an agent.
const ACTIONS_WITH_NO_PAGE = /^(sign-in|post|invoke|.*-session)$/;
// A refused request for something that has no id has one of these words as its target.
const KINDS = "task tasks batch race plan run keys audit config diagnosis fleet".split(" ");

const addressOf = (query) => {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  return given.size ? `#/audit?${given}` : "#/audit";
};

function queryInAddress() {
  const given = new URLSearchParams(location.hash.split("?")[1]);
  return Object.fromEntries(["by", "target", "cursor"].map((name) => [name, given.get(name)]));
}

// Returns an entry's target, as a link if it has a page.
function targetOf({ action, target }) {
  const link = (href) => h("a", { href }, target);
  if (ACTIONS_WITH_NO_PAGE.test(action) || KINDS.includes(target)) return h("span", target);
  if (action.endsWith("-key")) return link("#/keys");
  if (target.startsWith("schedule/")) return link("#/schedules");
  if (target.startsWith("member/")) return link("#/hosts");
  const kind = target.match(/^(race|plan|run)_[0-9a-f]{12}$/)?.[1];
  return kind ? link(`#/${kind}s/${target}`) : taskLink(target);
}

function rowOf(entry) {
  const isRefused = entry.outcome === "refused";
  const cells = [
    h("time", { datetime: entry.at }, new Date(entry.at).toLocaleString([], MOMENT)),
    h("a", { href: addressOf({ by: entry.by }) }, entry.by),
    entry.action,
    targetOf(entry),
    isRefused ? badge("failed", "refused") : "ok",
    entry.detail && h("span.audit-detail", entry.detail),
  ];
  // An entry has no id, but its time is exact to the microsecond.
  return { key: JSON.stringify(entry), cells, tone: isRefused && "bad" };
}

// Downloads every entry that the filters match, as JSON lines.
async function download() {
  const query = { ...queryInAddress(), cursor: null, limit: LARGEST_PAGE };
  const parts = [];
  do {
    const page = await get("audit", query);
    parts.push(page.entries.map((entry) => `${JSON.stringify(entry)}\n`).join(""));
    query.cursor = page.next_cursor;
  } while (query.cursor);
  saveFile("audit.jsonl", parts, "application/x-ndjson");
}

function filterForm(problem) {
  const query = queryInAddress();
  const box = (name, placeholder) =>
    h("input", { name, placeholder, type: "search", maxlength: 200, value: query[name] });
  const by = box("by", "Anyone");
  const target = box("target", "An id or a name");
  function onsubmit(event) {
    event.preventDefault();
    // Setting the hash would build the page again, and take the focus from the form.
    history.pushState(null, "", addressOf({ by: by.value.trim(), target: target.value.trim() }));
    markStale();
  }
  return h(
    "form.audit-filters",
    { onsubmit },
    formField("By", by),
    formField("Target", target),
    h("button", "Filter"),
    action("Export JSON lines", problem, download),
  );
}

function drawFooter(query, isEmpty, older) {
  const link = (text, cursor) => h("a.button", { href: addressOf({ ...query, cursor }) }, text);
  const isFiltered = query.by || query.target;
  return [
    isEmpty &&
      (isFiltered
        ? empty("No entry matches", "A filter takes a whole name or id.")
        : empty("Nothing is recorded yet")),
    h(
      ".buttons",
      query.cursor && link("Newest", null),
      older && link("Older", older),
      isFiltered && h("a.button", { href: "#/audit" }, "Clear the filters"),
    ),
  ];
}

// Gives the page, or for anyone but an admin the reason why there is none.
export function audit({ server }) {
  if (isAdmin(server)) return auditPage();
  const role = `You are signed in as a ${server.role}.`;
  const node = empty("Only an admin can see the audit trail", role);
  return { node, refresh: async () => "Audit trail" };
}

function auditPage() {
  const problem = notice();
  const table = liveTable(["When", "By", "Action", "Target", "Outcome", "Detail"]);
  const footer = region("", drawFooter);
  async function refresh() {
    const query = queryInAddress();
    const page = await get("audit", { ...query, limit: PAGE_SIZE });
    table.update(page.entries.map(rowOf));
    footer.update(query, page.entries.length === 0, page.next_cursor);
    return "Audit trail";
  }
  const node = h(".audit", h("h1", "Audit trail"), filterForm(problem), problem, table, footer);
  return { node, refresh, every: 5000 };
}
