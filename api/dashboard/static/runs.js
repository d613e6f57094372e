// The list of pipeline runs, and the page of one run with its graph.

import { get, post } from "./api.js";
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
  svg,
  table,
  taskLink,
  tone,
} from "./dom.js";
import { workflowLink } from "./temporal.js";

// The size of a step's box, and the distance from one box to the next, in pixels.
const WIDTH = 180;
const HEIGHT = 58;
const ACROSS = 240;
const DOWN = 76;

export function runs() {
  const done = (steps) =>
    `${steps.filter(({ status }) => status === "completed").length} of ${steps.length}`;
  const row = (run) => [
    badge(run.state),
    h("a", { href: `#/runs/${run.id}` }, run.pipeline),
    done(Object.values(run.steps)),
    duration(run.duration_ms / 1000),
    ago(run.created_at),
  ];
  const list = region("", (found) =>
    found.length
      ? h(
          ".card.flush",
          table(["State", "Pipeline", "Steps done", "Took", "Started"], found.map(row)),
        )
      : empty("No runs yet", "In a checkout, try ", h("code", "shiftboss review")),
  );
  async function refresh() {
    list.update((await get("runs", { limit: 100 })).runs);
    return "Pipelines";
  }
  return { node: h("", h("h1", "Pipelines"), list), refresh, every: 3000 };
}

// Places the steps: each stands one column to the right of its last dependency.
function layout(steps) {
  const places = new Map();
  const heights = [];
  function place(name) {
    if (!places.has(name)) {
      const column =
        Math.max(-1, ...steps[name].depends_on.map((needed) => place(needed).column)) + 1;
      heights[column] = (heights[column] ?? 0) + 1;
      places.set(name, { column, x: column * ACROSS, y: (heights[column] - 1) * DOWN });
    }
    return places.get(name);
  }
  Object.keys(steps).forEach(place);
  return {
    places,
    width: (heights.length - 1) * ACROSS + WIDTH,
    height: (Math.max(...heights) - 1) * DOWN + HEIGHT,
  };
}

// Draws the steps as boxes, with a line for each dependency.
function graph(steps) {
  const { places, width, height } = layout(steps);
  const edge = (from, to) => {
    const x = from.x + WIDTH;
    const y = from.y + HEIGHT / 2;
    const middle = to.x - (ACROSS - WIDTH) / 2;
    const toY = to.y + HEIGHT / 2;
    const straight = `M${x} ${y}H${to.x - ACROSS + WIDTH}`;
    const curve = `C${middle} ${y} ${middle} ${toY} ${to.x} ${toY}`;
    return svg("path", { d: straight + curve });
  };
  const box = ([name, { x, y }], number) => {
    const onclick = () =>
      document
        .querySelector(`[data-step="${Object.keys(steps).indexOf(name)}"]`)
        .scrollIntoView({ block: "start" });
    const style = { left: `${x}px`, top: `${y}px`, width: `${WIDTH}px`, height: `${HEIGHT}px` };
    return h(
      `button.step.${tone(steps[name].status)}`,
      { style, onclick, "data-name": `step ${number}` },
      h("strong", name),
      h("small", steps[name].waiting_for ? "waiting" : steps[name].status),
    );
  };
  const edges = [...places].map(([name, to]) =>
    steps[name].depends_on.map((needed) => edge(places.get(needed), to)),
  );
  const size = { width: `${width}px`, height: `${height}px` };
  return h(
    ".card.scrolls",
    h(
      ".graph",
      { style: size },
      svg("svg", { width, height, "aria-hidden": "true" }, edges),
      [...places].map(box),
    ),
  );
}

// Makes the card that shows one step's output.
function output([name, step], number) {
  const keys = Object.keys(step.output);
  const text =
    keys.join() === "text" ? String(step.output.text) : JSON.stringify(step.output, null, 2);
  return h(
    "section.card",
    { "data-step": number },
    h(
      "h2.finding",
      name,
      badge(step.status),
      h("small", step.agent, step.duration_ms > 0 && ` · ${duration(step.duration_ms / 1000)}`),
      step.task_id && h("small", taskLink(step.task_id, "Its task")),
    ),
    step.error && h("p.callout.bad", step.error),
    step.waiting_for && h("p.callout.warn", `Waiting for ${step.waiting_for}. `, step.hold?.reason),
    keys.length > 0 && h("pre", text.slice(0, 100_000)),
  );
}

export function run({ id, server }) {
  const problem = notice();
  const path = `runs/${encodeURIComponent(id)}`;
  const heading = region(".heading", (run) => [
    h("h1", run.pipeline),
    h(
      "p",
      badge(run.state),
      h("code.muted", run.id),
      h("span.muted", `${duration(run.duration_ms / 1000)} · ${count(run.tokens.total, "token")}`),
      externalLink(run.review_url, "Review"),
      workflowLink(server, `pipeline/${run.id}`),
      run.state === "running" && action("Abort", problem, () => post(`${path}/abort`), ".danger"),
      ["failed", "aborted"].includes(run.state) &&
        action("Retry", problem, () => post(`${path}/retry`)),
    ),
    run.error && h("p.callout.bad", run.error),
  ]);
  const body = region("", (steps, trigger) => [
    graph(steps),
    Object.keys(trigger).length > 0 &&
      h(
        "section.card",
        h("h2", "Trigger"),
        h("pre", JSON.stringify(trigger, null, 2).slice(0, 100_000)),
      ),
    Object.entries(steps).map(output),
  ]);

  async function refresh() {
    const run = await get(path);
    heading.update({ ...run, steps: null });
    body.update(run.steps, run.trigger);
    page.every = run.state === "running" ? 1000 : 15_000;
    return run.pipeline;
  }
  const page = { node: h("", heading, problem, body), refresh };
  return page;
}
