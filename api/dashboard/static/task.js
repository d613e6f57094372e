// A task's page: its receipt and its verbs, and then its diff, log and thread.

import { get, taskPath } from "./api.js";
import { diff } from "./diff.js";
import { ago, badge, h, region } from "./dom.js";
import { refreshAges } from "./live-list.js";
import { log } from "./log.js";
import { facts } from "./task/facts.js";
import { findingsReader } from "./task/findings.js";
import { neighbours } from "./task/neighbours.js";
import { status, statusWords } from "./task/status.js";
import { tabs } from "./task/tabs.js";
import { thread } from "./task/thread.js";
import { verbs } from "./task/verbs.js";

// Builds the page for a task that has been read, and returns the function that updates it.
function build(node, { id }, links, server, signal) {
  const panes = {
    Diff: diff(id, server, signal),
    Log: log(id, signal),
    Thread: thread(id, server),
    Checks: log(id, signal, true),
  };
  const lower = tabs(panes);
  const controls = verbs(id, server, panes.Diff.comments);
  panes.Diff.node.addEventListener("send-back", controls.sendBack);
  const readFindings = findingsReader();
  let task;
  let found;

  function placeLink({ file, line, side }) {
    async function onclick() {
      lower.choose("Diff");
      await panes.Diff.refresh(task, found);
      panes.Diff.goTo(file, line, side ?? "new");
    }
    return h("button.place", { onclick }, line ? `${file}:${line}` : file);
  }

  const heading = region(".heading", (title, words, alias, at) => [
    h("h1", title),
    h("p", badge(...words), h("code.muted", alias), h("span.muted", ago(at))),
  ]);
  const evidence = region("", (task, findings) => status(task, server, { findings, placeLink }));
  const side = region("aside.card", (task) => facts(task, server));
  const upper = h(".columns", h("section.card", evidence, controls.node), side);
  node.append(links, heading, upper, lower.node);

  return async function update(latest) {
    found = await readFindings(latest);
    task = latest;
    heading.update(task.title, statusWords(task), task.alias, task.created_at);
    refreshAges(heading);
    controls.update(task);
    evidence.update(task, found.findings);
    side.update(task, task.settled || Math.floor(Date.now() / 5000));
    if (!lower.chosen) lower.choose(task.settled && task.file_count ? "Diff" : "Log");
    await panes[lower.chosen].refresh(task, found);
  };
}

export function task({ id, server, signal }) {
  const node = h(".task-page");
  let update;
  async function refresh() {
    const task = await get(taskPath(id), { files: "count" });
    update ??= build(node, task, await neighbours(task.alias), server, signal);
    await update(task);
    return task.title;
  }
  return { node, refresh, every: 5000 };
}
