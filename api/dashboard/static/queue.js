// The merge queues: one section for each repo and base, with what waits and what ended lately.

import { get, post, remove } from "./api.js";
import { confirmed } from "./dialog.js";
import { action, ago, count, empty, h, notice, region, taskLink } from "./dom.js";
import { dropDraft, withDraft } from "./drafts.js";
import { inlineCode } from "./inline-code.js";
import { liveList, refreshAges } from "./live-list.js";
import { isAdmin, maySteer } from "./rights.js";

const TONES = {
  queued: "plain",
  testing: "busy",
  repairing: "busy",
  merged: "good",
  ejected: "bad",
};
const MERGED_IN_SIGHT = 5;

async function takeOut(entry) {
  const effect = h(
    "p",
    `“${entry.title}” loses its place, and will not join again by itself. Its work is kept.`,
  );
  if (await confirmed("Take it out of the queue?", effect, "Take it out", ".danger"))
    await remove(`merges/${encodeURIComponent(entry.task)}`);
}

// Queues a task again. If it has doubts, the person first reads them and gives a reason.
async function queueAgain(entry, server) {
  const draft = `queue:${entry.task}`;
  const reason = withDraft(draft, h("textarea", { rows: 2 }));
  const question = [
    entry.doubts.map((doubt) => h("p.callout.warn", h("strong", "Doubt: "), doubt)),
    h("label", "Why may it be merged?", isAdmin(server) && h("small", " Optional"), reason),
  ];
  const hasDoubts = entry.doubts.length > 0;
  if (hasDoubts && !(await confirmed("Merge it despite its doubts?", question, "Queue it"))) return;
  await post("merges", { tasks: [entry.task], message: reason.value.trim() || null });
  dropDraft(draft);
}

function details(entry) {
  const parts = [
    h("code", entry.alias),
    entry.owner,
    entry.repairs > 0 && count(entry.repairs, "repair"),
    entry.merged_commit && ["as ", h("code", entry.merged_commit.slice(0, 10))],
    entry.ended_at ? ago(entry.ended_at) : ["joined ", ago(entry.joined_at)],
  ];
  return parts.filter(Boolean).map((part, index) => [index > 0 && " · ", part]);
}

function entryRow(server) {
  const problem = notice();
  return region("li.queue-entry", (entry) => {
    const tone = entry.needs_person ? "warn" : TONES[entry.state];
    const again = () => queueAgain(entry, server);
    const buttons = maySteer(server, entry.owner) && [
      entry.needs_person && action("Test again", problem, again),
      entry.can_rejoin && action("Queue again", problem, again),
      !entry.ended_at && action("Take out", problem, () => takeOut(entry)),
    ];
    return [
      h("span.queue-place", entry.position && [h("span.unseen", "Position "), entry.position]),
      h(
        ".queue-what",
        h(
          "p.links",
          taskLink(entry.task, h("strong", entry.title)),
          h(`span.badge.${tone}`, entry.needs_person ? "needs a person" : entry.state),
        ),
        h("small", details(entry)),
      ),
      h(".buttons", buttons),
      h(".queue-why", entry.reason && h(`p.callout.${tone}`, inlineCode(entry.reason)), problem),
    ];
  });
}

// Makes the section of one queue.
function section({ repo, base }, server) {
  const list = () =>
    liveList(
      "ol",
      (entry) => entry.task,
      () => entryRow(server),
    );
  const [open, ejected, merged, earlier] = [list(), list(), list(), list()];
  const idle = h("p.muted.queue-idle", "Nothing is waiting.");
  const ejectedPart = h("", h("h3", "Ejected"), ejected);
  const mergedPart = h("", h("h3", "Merged"), merged);
  const earlierTitle = region("summary", (total) => `${total} more`);
  const earlierPart = h("details", earlierTitle, earlier);
  const title = h("h2", repo, h("span.muted", " into "), h("code", base));
  const node = h(
    "section.card.flush.queue",
    title,
    idle,
    open,
    ejectedPart,
    mergedPart,
    earlierPart,
  );

  node.update = ({ entries }) => {
    const latestFirst = (state) => entries.filter((entry) => entry.state === state).reverse();
    const landed = latestFirst("merged");
    open.update(entries.filter((entry) => !entry.ended_at));
    ejected.update(latestFirst("ejected"));
    merged.update(landed.slice(0, MERGED_IN_SIGHT));
    earlier.update(landed.slice(MERGED_IN_SIGHT));
    earlierTitle.update(earlier.children.length);
    idle.hidden = open.hasChildNodes();
    ejectedPart.hidden = !ejected.hasChildNodes();
    mergedPart.hidden = !merged.hasChildNodes();
    earlierPart.hidden = !earlier.hasChildNodes();
  };
  return node;
}

// Groups the entries into queues, of which the most pressing come first.
function queuesOf(entries) {
  const groups = Map.groupBy(entries, ({ repo, base }) => JSON.stringify([repo, base]));
  const urgency = (entry) => {
    if (entry.needs_person) return 3;
    return { merged: 0, ejected: 1 }[entry.state] ?? 2;
  };
  const queues = [...groups].map(([key, entries]) => {
    const [{ repo, base }] = entries;
    return { key, repo, base, entries, urgency: Math.max(...entries.map(urgency)) };
  });
  return queues.sort(
    (one, other) => other.urgency - one.urgency || one.key.localeCompare(other.key),
  );
}

function totals(entries) {
  const total = (test) => entries.filter(test).length;
  return {
    stuck: total((entry) => entry.needs_person),
    open: total((entry) => !entry.ended_at),
    merged: total((entry) => entry.state === "merged"),
    ejected: total((entry) => entry.state === "ejected"),
  };
}

// Makes the page of the merge queues.
export function queue({ server }) {
  const summary = region("p", ({ stuck, open, merged, ejected }) => [
    stuck > 0 && h("span.badge.warn", `${stuck} ${stuck === 1 ? "needs" : "need"} a person`),
    h("span.muted", `${open} in a queue. In the last day: ${merged} merged, ${ejected} ejected.`),
  ]);
  const nothing = empty(
    "Nothing is queued",
    "Queue tasks from the board, or with ",
    h("code", "shiftboss merge --queue ID"),
  );
  const sections = liveList(
    "",
    ({ key }) => key,
    (found) => section(found, server),
  );
  const node = h("", h(".heading", h("h1", "Merge queue"), summary), nothing, sections);

  async function refresh() {
    const { entries } = await get("merges");
    nothing.hidden = entries.length > 0;
    summary.hidden = entries.length === 0;
    summary.update(totals(entries));
    // The queues keep the order in which they were first shown, so that no button moves away.
    const shown = [...sections.children];
    const place = ({ key }) => {
      const index = shown.indexOf(sections.partFor(key));
      return index === -1 ? shown.length : index;
    };
    sections.update(queuesOf(entries).sort((one, other) => place(one) - place(other)));
    refreshAges(node);
    return "Merge queue";
  }
  return { node, refresh, every: 5000 };
}
