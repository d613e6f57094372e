// The pane with a task's thread: what people, the agent and Shiftboss said.

import { get, taskPath } from "../api.js";
import { ago, h } from "../dom.js";
import { refreshAges } from "../live-list.js";

const ROLES = { user: "You", assistant: "Agent", tool: "Tool", system: "Shiftboss" };
const PAGE_SIZE = 500;

// Shows a tool's call on one line, with its output folded below.
function toolCall(text) {
  const [first, ...rest] = text.split("\n");
  return h("details", h("summary", h("code", first)), h("pre", { tabindex: 0 }, rest.join("\n")));
}

function item({ role, text, at, by }, server) {
  const author = by && by !== server.caller ? by : ROLES[role];
  const body = role === "tool" ? toolCall(text) : h("p", text);
  return h(`li.${role}`, h("small", author, " · ", ago(at)), body);
}

// Makes the pane that shows a task's thread. A refresh fetches only the new entries.
export function thread(id, server) {
  const node = h("ol.thread");
  let cursor = "";

  async function refresh() {
    let page;
    do {
      page = await get(`${taskPath(id)}/thread`, { cursor, limit: PAGE_SIZE });
      for (const entry of page.entries) {
        node.append(item(entry, server));
        cursor = String(entry.id);
      }
    } while (page.next_cursor);
    refreshAges(node);
  }

  return { node, refresh };
}
