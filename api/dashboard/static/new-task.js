// The form for a new task. With more than one entry, it starts a race.

import { post } from "./api.js";
import { h, notice } from "./dom.js";

export function newTask({ server }) {
  const problem = notice();
  const field = (label, input, hint) => h("label", label, input, hint && h("small", hint));
  const lines = (text) => text.split("\n").filter((line) => line.trim());
  const submit = h("button.primary", "Start the task");
  const entries = (form) => form.getAll("agent").length * Number(form.get("copies"));

  async function onsubmit(event) {
    event.preventDefault();
    if (submit.ariaBusy === "true") return;
    const form = new FormData(node);
    const agents = form.getAll("agent");
    const checks = lines(form.get("checks"));
    const request = {
      prompt: form.get("prompt"),
      checks: checks.length ? checks : null,
      budget_usd: form.get("budget") ? Number(form.get("budget")) : null,
      ...Object.fromEntries(
        ["repo", "base", "setup"].map((name) => [name, form.get(name).trim() || null]),
      ),
    };
    submit.ariaBusy = "true";
    problem.textContent = "";
    try {
      if (agents.length === 0) throw new Error("Choose an agent.");
      if (entries(form) > 1) {
        const copies = Number(form.get("copies"));
        const race = await post("races", { ...request, agents, copies });
        location.hash = `#/races/${race.id}`;
      } else {
        const task = await post("tasks", { ...request, agent: agents[0] });
        location.hash = `#/tasks/${task.alias}`;
      }
    } catch (error) {
      submit.ariaBusy = "false";
      problem.textContent = error.message;
    }
  }

  const oninput = () =>
    (submit.textContent = entries(new FormData(node)) > 1 ? "Start the race" : "Start the task");
  const agent = (name) =>
    h(
      "label.choice",
      h("input", {
        type: "checkbox",
        name: "agent",
        value: name,
        checked: name === server.default_agent,
      }),
      name,
    );
  const node = h(
    "form.card.narrow.wide",
    { onsubmit, oninput },
    h("h1", "New task"),
    field("Prompt", h("textarea", { name: "prompt", rows: 5, required: true, "data-first": true })),
    h(
      ".pair",
      field(
        "Repo",
        h("input", {
          name: "repo",
          list: "repos",
          value: !server.default_repo && server.repos[0],
          placeholder: server.default_repo ?? "A new, empty repo",
        }),
        "A configured name, a URL, or a path on the server",
      ),
      field("Base", h("input", { name: "base", placeholder: "Its main branch" })),
    ),
    h(
      "datalist",
      { id: "repos" },
      server.repos.map((value) => h("option", { value })),
    ),
    h(
      "fieldset",
      h("legend", "Agent"),
      server.agents.map(agent),
      h("small", "Choose several to race them."),
    ),
    h(
      ".pair",
      field(
        "Checks",
        h("textarea.code", { name: "checks", rows: 2, placeholder: "The repo's own" }),
        "One command a line",
      ),
      field(
        "Set-up",
        h("textarea.code", { name: "setup", rows: 2, placeholder: "The repo's own" }),
      ),
      field(
        "Budget in dollars",
        h("input", { name: "budget", type: "number", min: 0, step: "any" }),
      ),
      field(
        "Copies of each agent",
        h("input", { name: "copies", type: "number", min: 1, max: 20, value: 1, required: true }),
      ),
    ),
    problem,
    submit,
  );
  return { node, refresh: async () => "New task" };
}
