// A plan's page: how it stands, what a person can do about it, its receipt and its steps.

import { get, post } from "../api.js";
import { ago, dollars, externalLink, h, region, taskLink, termList } from "../dom.js";
import { inlineCode } from "../inline-code.js";
import { refreshAges } from "../live-list.js";
import { maySteer } from "../rights.js";
import { workflowLink } from "../temporal.js";
import { stepEditor } from "./editor.js";
import { planReceipt } from "./receipt.js";
import { planBadge, progress, verbsOf } from "./states.js";
import { commands, planSteps } from "./steps.js";
import { planVerbs } from "./verbs.js";

const APPROVAL =
  "No step runs until it is approved. Read the checks and any shell steps as you would read " +
  "code: they run where agents do.";

// Says what the plan needs of a person, or else what it is doing.
function status(plan) {
  const callout = (tone, ...text) => h(`p.callout.${tone}`, text);
  const isChecking = plan.state === "running" && plan.task;
  return [
    plan.error && callout("bad", inlineCode(plan.error)),
    plan.merge_error && callout("bad", "Not merged. ", inlineCode(plan.merge_error)),
    plan.state === "proposed"
      ? callout("warn", APPROVAL)
      : plan.needs.map((need) => callout("warn", inlineCode(need))),
    plan.state === "drafting" &&
      callout("busy", "The planner is at work. ", taskLink(plan.planner_task, "Follow its log")),
    isChecking && callout("busy", "Every step has landed. The whole branch is being checked."),
    plan.is_merging && callout("busy", "It is in the ", h("a", { href: "#/queue" }, "merge queue")),
    plan.merged_commit &&
      callout("good", `Merged into ${plan.base} as ${plan.merged_commit.slice(0, 10)}.`),
  ];
}

function facts(plan, server) {
  const budget = plan.budget_usd !== null && ` of ${dollars(plan.budget_usd)}`;
  const rows = {
    Owner: plan.owner,
    Repo: plan.repo,
    Branch: [h("code", plan.branch), plan.base && h("span.muted", ` from ${plan.base}`)],
    Steps: progress(plan),
    Cost: [dollars(plan.usage.cost_usd), budget],
  };
  return [
    termList(rows),
    h(
      "p.links",
      externalLink(plan.pr_url, "Pull request"),
      plan.planner_task && taskLink(plan.planner_task, "The planner's task"),
      workflowLink(server, `plan/${plan.id}`),
    ),
  ];
}

// Makes the page of one plan.
export function planPage({ id, server }) {
  const path = `plans/${encodeURIComponent(id)}`;
  // Counts the answers to verbs, so that a refresh which began before one cannot undo it.
  let answers = 0;
  let plan;

  async function steer(verb, body) {
    plan = await post(`${path}/${verb}`, body);
    answers += 1;
    draw();
  }
  async function saveSteps(steps) {
    await steer("revise", { steps });
    verbs.markRead(plan.revision);
  }
  function edit() {
    editor.open();
    draw();
  }
  function onEditorClosed() {
    draw();
    summary.focus();
  }

  const heading = region(".heading", (plan) => [
    h("h1", plan.title),
    h("p", planBadge(plan), h("code.muted", plan.id), h("span.muted", ago(plan.created_at))),
  ]);
  const standing = region(".plan-status", status);
  const goal = region("", (text, checks) => [
    h("h2", "Goal"),
    h("blockquote", { tabindex: 0 }, text),
    checks?.length > 0 && [h("h3", "Checks of every step"), commands(checks)],
  ]);
  const side = region("aside.card", (plan) => facts(plan, server));
  const receipt = region("", (found, task) => found && planReceipt(found, task, server));
  const verbs = planVerbs(id, server, steer, edit);
  const editor = stepEditor(id, server.agents, saveSteps, onEditorClosed);
  const steps = planSteps((step) => steer("approve", { step }));
  const summary = h(
    "section.card.plan-summary",
    { tabindex: -1 },
    standing,
    goal,
    receipt,
    verbs.node,
  );
  const node = h("", heading, h(".columns", summary, side), editor.node, steps);

  function draw() {
    const isMine = maySteer(server, plan.owner);
    const allowed = isMine ? verbsOf(plan) : [];
    const outline = { ...plan, steps: null, usage: null };
    heading.update(outline);
    standing.update(outline);
    goal.update(plan.goal, plan.checks);
    side.update(plan);
    receipt.update(plan.receipt, plan.task);
    const isEditing = editor.update(plan, allowed.includes("revise"));
    // An approval would be of the stored steps, and not of the edited ones in sight.
    const isOffered = (verb) => !editor.isOpen() || !["approve", "revise"].includes(verb);
    verbs.update(plan, allowed.filter(isOffered));
    steps.hidden = isEditing || plan.steps.length === 0;
    steps.update(plan.steps, isMine);
    refreshAges(heading);
  }
  async function refresh() {
    const before = answers;
    const found = await get(path);
    if (answers === before) plan = found;
    draw();
    page.every = plan.is_merging || ["drafting", "running"].includes(plan.state) ? 1000 : 3000;
    return plan.title;
  }
  const page = { node, refresh };
  return page;
}
