// The side panel of a task's page.

import { count, dollars, duration, externalLink, h, taskLink, termList, tone } from "../dom.js";
import { mayCreate } from "../rights.js";
import { failedInRepoLink, workflowLink } from "../temporal.js";

// Shows the side panel: the task's agent, branch, cost, links and attempts.
export function facts(task, server) {
  const change = task.receipt ?? task.change;
  const tokens = task.usage.input_tokens + task.usage.output_tokens;
  const rows = {
    Agent: [task.agent, task.host && task.host !== "local" && ` on ${task.host}`],
    Owner: task.owner !== "admin" && task.owner,
    Repo: task.repo,
    Branch: [h("code", task.branch), task.base && h("span.muted", ` from ${task.base}`)],
    "Stacked on": task.stack_on && taskLink(task.stack_on, task.stack_on.slice(0, 8)),
    Merges: task.auto_merge && !task.merged_commit && "By itself, once verified with no doubt",
    Attached: task.attachments.map(({ name }) => name).join(", "),
    Image: task.image && h("code", task.image),
    Services: task.services.join(", "),
    Change: task.file_count > 0 && [
      `${count(task.file_count, "file")} `,
      h("span.plus", `+${change.insertions}`),
      " ",
      h("span.minus", `−${change.deletions}`),
    ],
    Cost: [
      dollars(task.usage.cost_usd),
      task.budget_usd !== null && ` of ${dollars(task.budget_usd)}`,
      tokens > 0 && h("span.muted", ` · ${count(tokens, "token")}`),
    ],
    Memory: task.peak_memory_mb && `${task.peak_memory_mb.toLocaleString()} MiB at its peak`,
    Labels: task.labels.length > 0 && task.labels.join(", "),
  };
  const mayStackOn = mayCreate(server) && !task.merged_commit && !task.race && !task.plan;
  const links = [
    externalLink(task.pr_url, "Pull request"),
    externalLink(task.issue_url, "Issue"),
    task.race && h("a", { href: `#/races/${task.race}` }, "Race"),
    task.plan && h("a", { href: `#/plans/${task.plan}` }, "Plan"),
    task.queue_state && h("a", { href: "#/queue" }, "Merge queue"),
    mayStackOn && h("a", { href: `#/new?stack_on=${task.alias}` }, "New task on top"),
    workflowLink(server, `task/${task.id}`),
    failedInRepoLink(server, task.repo),
  ];
  return [termList(rows), h("p.links", links), timeline(task)];
}

// Returns the attempts that have ended, and then any that is under way, as if it ended now.
function attemptsOf(task) {
  const hasEnded = task.attempts.some(({ number }) => number === task.attempt);
  if (task.attempt === 0 || hasEnded) return task.attempts;
  const current = {
    number: task.attempt,
    started_at: task.attempt_started_at,
    ended_at: Date.now(),
    verdict: task.state,
  };
  return [...task.attempts, current];
}

// Draws the task's attempts as bars along one time axis.
function timeline(task) {
  const attempts = attemptsOf(task);
  if (attempts.length === 0) return null;
  const start = new Date(attempts[0].started_at);
  const end = new Date(attempts.at(-1).ended_at);
  const share = (milliseconds) => `${(100 * milliseconds) / Math.max(end - start, 1)}%`;
  const bar = (attempt) => {
    const from = new Date(attempt.started_at);
    const to = new Date(attempt.ended_at);
    const word = attempt.verdict ?? (attempt.error ? "failed" : "ended");
    const memory = attempt.peak_memory_mb && `${attempt.peak_memory_mb} MiB at its peak`;
    const line = h(`span.bar.${tone(word)}`, {
      style: { marginLeft: share(from - start), width: share(to - from) },
    });
    return h(
      "li",
      { title: [attempt.error, memory].filter(Boolean).join("\n") },
      h("span", `${attempt.number}. ${word.replaceAll("_", " ")}`),
      h("span.track", line),
      h("span.muted", duration((to - from) / 1000)),
    );
  };
  return [h("h3", "Attempts"), h("ol.timeline", attempts.map(bar))];
}
