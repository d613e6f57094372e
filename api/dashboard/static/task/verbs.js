// The message box and the buttons with which a person steers a task.

import { get, post, remove, taskPath } from "../api.js";
import { confirmed } from "../dialog.js";
import { action, count, h, notice, region, saveFile } from "../dom.js";
import { dropDraft, withDraft } from "../drafts.js";
import { maySteer } from "../rights.js";
import { shortcut } from "../shortcuts.js";
import { failsNow, isInQueue } from "./status.js";

// The label of each button, and any style. `queue` and `dequeue` go to the merge queue's routes.
const VERBS = {
  queue: ["Queue for merging"],
  merge: ["Merge"],
  reply: ["Send reply"],
  retry: ["Retry"],
  dequeue: ["Take out of the queue"],
  "create-pr": ["Open pull request"],
  deliver: ["Deliver"],
  verify: ["Check again"],
  dismiss: ["Dismiss"],
  stop: ["Stop"],
  interrupt: ["Interrupt"],
  abort: ["Abort", ".danger"],
  "delete-branch": ["Delete branch", ".danger"],
};
const WITH_MESSAGE = ["reply", "retry", "merge", "queue"];

// Returns the verbs that the task's state and the person's role allow.
function offeredVerbs(task, server) {
  const offered = [...task.verbs];
  if (offered.includes("merge")) offered.push("queue");
  if (isInQueue(task) && maySteer(server, task.owner)) offered.push("dequeue");
  return offered;
}

// Returns the verb whose button stands out.
function likeliestVerb(task, offered, commentCount) {
  if (!task.settled) return "reply";
  if (commentCount > 0 || failsNow(task) || task.error) return "retry";
  return offered.includes("queue") ? "queue" : null;
}

// Says what queueing the task will do, and what speaks against it. Resolves to the answer.
function askToQueue(task, commentCount) {
  const verdict = task.receipt?.verdict ?? "not known yet"; // while it is being rebased
  const concerns = [
    failsNow(task) && "Its checks failed when they ran again.",
    verdict !== "verified" && `Its verdict is ${verdict.replaceAll("_", " ")}.`,
    ...task.merge_doubts,
    commentCount > 0 && `You have ${count(commentCount, "comment")} that you have not sent.`,
  ].filter(Boolean);
  const body = [
    h("p", h("strong", task.title)),
    h("p", "It lands on ", h("code", task.lands_on), " once its checks pass on top of that."),
    task.stack_on && h("p", "Any unmerged task that it is stacked on is queued first."),
    concerns.map((text) => h("p.callout.warn", text)),
  ];
  const style = concerns.length > 0 ? ".danger" : ".primary";
  return confirmed("Queue this task for merging?", body, "Queue it", style);
}

function askToDelete(task) {
  const body = h(
    "p",
    h("code", task.branch),
    " goes from the origin. Shiftboss keeps its commits.",
  );
  return confirmed("Delete the branch?", body, "Delete it", ".danger");
}

// A plain link would not carry the API key.
async function downloadAttestation(id) {
  const envelope = await get(`${taskPath(id)}/attestation`);
  saveFile(`${id}.attestation.json`, [JSON.stringify(envelope, null, 2)], "application/json");
}

// Makes the controls for the task with this full id. `comments` are those on its diff.
export function verbs(id, server, comments) {
  const problem = notice();
  const draft = `message:${id}`;
  const message = withDraft(
    draft,
    h("textarea", {
      rows: 2,
      "aria-label": "Message to the agent",
      ...shortcut("r", "Write to the agent. Ctrl+Enter then sends the task back."),
    }),
  );
  let task;

  // Sends a verb, and resolves to false if the person thought better of it.
  async function send(verb) {
    const body = WITH_MESSAGE.includes(verb) ? { message: message.value } : {};
    if (verb === "dequeue") return remove(`merges/${id}`);
    if (verb === "queue") {
      const isWanted = await askToQueue(task, comments.list().length);
      return isWanted && post("merges", { tasks: [id], ...body });
    }
    if (verb === "delete-branch" && !(await askToDelete(task))) return false;
    if (verb === "retry") body.comments = comments.list();
    return post(`${taskPath(id)}/${verb}`, body);
  }

  async function act(verb) {
    const sentText = message.value;
    const sentComments = comments.list();
    if (!(await send(verb))) return;
    if (verb === "retry") comments.clear(sentComments);
    // A merge can take minutes, in which the person may have written something new.
    if (WITH_MESSAGE.includes(verb) && message.value === sentText) {
      message.value = "";
      dropDraft(draft);
      message.blur(); // so that the page's keys work again
    }
  }

  function button(verb, commentCount, leading) {
    const [usualLabel, usualStyle] = VERBS[verb];
    const sendsComments = verb === "retry" && commentCount > 0;
    const label = sendsComments ? `Send back with ${count(commentCount, "comment")}` : usualLabel;
    const style = verb === leading ? ".primary" : usualStyle;
    const key = verb === "queue" && shortcut("m", "Queue for merging");
    return action(label, problem, () => act(verb), style, { "data-name": verb, ...key });
  }

  const buttons = region(".buttons", (offered, hasReceipt, commentCount, leading) => [
    Object.keys(VERBS).map((verb) => offered.includes(verb) && button(verb, commentCount, leading)),
    hasReceipt && action("Attestation", problem, () => downloadAttestation(id)),
  ]);

  // Sends the message: as a reply while the agent is at work, and else with a retry.
  function sendBack() {
    const verb = task.settled ? "retry" : "reply";
    node.scrollIntoView({ block: "nearest" });
    buttons.querySelector(`[data-name=${verb}]`)?.click();
  }
  message.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) sendBack();
  });
  const node = h(".verbs", message, buttons, problem);

  function update(latest) {
    task = latest;
    const offered = offeredVerbs(task, server);
    const commentCount = comments.list().length;
    const leading = likeliestVerb(task, offered, commentCount);
    buttons.update(offered, Boolean(task.receipt), commentCount, leading);
    message.hidden = !offered.some((verb) => WITH_MESSAGE.includes(verb));
    const forMerge = offered.includes("merge") ? ", or the reason for a merge" : "";
    message.placeholder = `A message to the agent${forMerge}`;
  }
  return { node, update, sendBack };
}
