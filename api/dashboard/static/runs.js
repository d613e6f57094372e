// The list of pipeline runs, and the page of one run with its graph.

import { get, post } from "./api.js";
import { codeReview } from "./code-review.js";
import { confirmed } from "./dialog.js";
import {
  action,
  ago,
  badge,
  count,
  duration,
  empty,
  externalLink,
  h,
  notice,
  region,
  taskLink,
  tone,
} from "./dom.js";
import { graph } from "./graph.js";
import { inlineCode } from "./inline-code.js";
import { liveList } from "./live-list.js";
import { liveTable } from "./live-table.js";
import { pagedList } from "./paging.js";
import { maySteer } from "./rights.js";
import { workflowLink } from "./temporal.js";

const LONGEST_OUTPUT = 100_000;

function runRow(run) {
  const steps = Object.values(run.steps);
  const completed = steps.filter(({ status }) => status === "completed");
  const cells = [
    badge(run.state),
    h("a", { href: `#/runs/${run.id}` }, run.pipeline),
    `${completed.length} of ${steps.length}`,
    duration(run.duration_ms / 1000),
    ago(run.created_at),
  ];
  return { key: run.id, cells };
}

// Makes the page that lists the runs.
export function runs() {
  const paged = pagedList("runs");
  const list = liveTable(["State", "Pipeline", "Steps done", "Took", "Started"]);
  const none = empty("No runs yet", "In a checkout, try ", h("code", "shiftboss review"));

  async function refresh() {
    const found = await paged.read();
    list.update(found.map(runRow));
    none.hidden = found.length > 0;
    return "Pipelines";
  }

  return { node: h("", h("h1", "Pipelines"), list, none, paged.button), refresh, every: 3000 };
}

// Shows a trigger or an output: plain text as it is, and anything else as JSON.
function data(value, title, isFolded) {
  const keys = Object.keys(value);
  if (keys.length === 0) return null;
  const isText = keys.join() === "text" && typeof value.text === "string";
  const text = isText ? value.text : JSON.stringify(value, null, 2);
  const rest = text.length - LONGEST_OUTPUT;
  const shown = [
    h("pre", { tabindex: 0 }, text.slice(0, LONGEST_OUTPUT)),
    rest > 0 && h("p.muted", `Cut off: it has ${count(rest, "more character")}.`),
  ];
  return isFolded ? h("details", h("summary", title), shown) : shown;
}

// Makes the card of one step. Its time ticks while it runs, and so is drawn apart from its output.
function stepCard() {
  const title = region("h2.links", (name, status, agent, milliseconds, task) => [
    name,
    badge(status),
    h("small", agent, milliseconds > 0 && ` · ${duration(milliseconds / 1000)}`),
    task && h("small", taskLink(task, "Its task")),
  ]);
  const body = region("", (step, isReview) => [
    step.error && h("p.callout.bad", step.error),
    step.waiting_for && h("p.callout.warn", `Waiting for ${step.waiting_for}. `, step.hold?.reason),
    data(step.output, "Raw output", isReview),
  ]);
  const node = h("section.card.step-card", title, body);
  node.update = (step, isReview) => {
    title.update(step.name, step.status, step.agent, step.duration_ms, step.task_id);
    body.update({ ...step, duration_ms: null }, isReview);
  };
  return node;
}

const inGraph = (step) => ({
  name: step.name,
  after: step.depends_on,
  word: step.waiting_for ? "waiting" : step.status,
  tone: step.waiting_for ? "warn" : tone(step.status),
});

// Says what a code review is about.
function subject({ pr_url: url, repo, base, head }) {
  const name = (ref) => h("code", String(ref).replace(/^([0-9a-f]{10})[0-9a-f]{30,}$/, "$1"));
  if (url) return externalLink(url, "Pull request");
  return h("span.as-written", name(head), base && [" against ", name(base)], repo && ` in ${repo}`);
}

// Makes the page of one run.
export function run({ id, server }) {
  const problem = notice();
  const path = `runs/${encodeURIComponent(id)}`;
  async function abort() {
    const effect = h("p", "Its running steps are stopped. A retry keeps those that completed.");
    if (await confirmed("Abort this run?", effect, "Abort the run", ".danger"))
      await post(`${path}/abort`);
  }

  const spent = h("span.muted");
  const heading = region(".heading", (run) => [
    h("h1", run.pipeline),
    h(
      "p",
      badge(run.state),
      h("code.muted", run.id),
      spent,
      run.is_review && subject(run.trigger),
      externalLink(run.review_url, "Review"),
      workflowLink(server, `pipeline/${run.id}`),
      maySteer(server, run.owner) && [
        run.state === "running" && action("Abort", problem, abort, ".danger"),
        ["failed", "aborted"].includes(run.state) &&
          action("Retry", problem, () => post(`${path}/retry`)),
      ],
    ),
    run.error && h("p.callout.bad", inlineCode(run.error)),
  ]);
  const review = region("", codeReview);
  const cards = liveList("", (step) => step.name, stepCard);
  const picture = graph(cards.partFor);
  const trigger = region("", (value, isReview) => {
    const shown = data(value, "Raw trigger", isReview);
    return shown && h("section.card", h("h2", "Trigger"), shown);
  });

  async function refresh() {
    const run = await get(path);
    const steps = Object.entries(run.steps).map(([name, step]) => ({ ...step, name }));
    const outputs = Object.fromEntries(steps.map(({ name, output }) => [name, output]));
    const time = `${duration(run.duration_ms / 1000)} · ${count(run.tokens.total, "token")}`;
    if (spent.textContent !== time) spent.textContent = time;
    heading.update({ ...run, steps: null, duration_ms: null, tokens: null });
    if (run.is_review) review.update(outputs, run.state === "running");
    picture.update(steps.map(inGraph));
    trigger.update(run.trigger, run.is_review);
    cards.update(steps, run.is_review);
    page.every = run.state === "running" ? 1000 : 15_000;
    return run.pipeline;
  }
  const page = { node: h("", heading, problem, review, picture, trigger, cards), refresh };
  return page;
}
