// Runs of pipelines, and each one as a graph.

import { get, post } from "./api.js";
import { action, ago, badge, count, empty, h, notice, outside, region, span, svg, table, taskLink, tone } from "./dom.js";

const [WIDTH, HEIGHT, ACROSS, DOWN] = [180, 58, 240, 76];

export function runs() {
  const done = (steps) => `${steps.filter(({ status }) => status === "completed").length} of ${steps.length}`;
  const row = (one) => [badge(one.state), h("a", { href: `#/runs/${one.id}` }, one.pipeline), done(Object.values(one.steps)), span(one.duration_ms / 1000), ago(one.created_at)];
  const list = region("", (found) =>
    found.length ? h(".card.flush", table(["State", "Pipeline", "Steps done", "Took", "Started"], found.map(row))) : empty("No runs yet", "In a checkout, try ", h("code", "shiftboss review")),
  );
  const refresh = async () => (list.update((await get("runs", { limit: 100 })).runs), "Pipelines");
  return { node: h("", h("h1", "Pipelines"), list), refresh, every: 3000 };
}

// Each step stands one column to the right of its last dependency.
function layout(steps) {
  const [places, heights] = [new Map(), []];
  function place(name) {
    if (!places.has(name)) {
      const column = Math.max(-1, ...steps[name].depends_on.map((needed) => place(needed).column)) + 1;
      heights[column] = (heights[column] ?? 0) + 1;
      places.set(name, { column, x: column * ACROSS, y: (heights[column] - 1) * DOWN });
    }
    return places.get(name);
  }
  Object.keys(steps).forEach(place);
  return { places, width: (heights.length - 1) * ACROSS + WIDTH, height: (Math.max(...heights) - 1) * DOWN + HEIGHT };
}

function graph(steps) {
  const { places, width, height } = layout(steps);
  const edge = (from, to) => {
    const [x, y, middle] = [from.x + WIDTH, from.y + HEIGHT / 2, to.x - (ACROSS - WIDTH) / 2];
    return svg("path", { d: `M${x} ${y}H${to.x - ACROSS + WIDTH}C${middle} ${y} ${middle} ${to.y + HEIGHT / 2} ${to.x} ${to.y + HEIGHT / 2}` });
  };
  const box = ([name, { x, y }], number) => {
    const onclick = () => document.querySelector(`[data-step="${Object.keys(steps).indexOf(name)}"]`).scrollIntoView({ block: "start" });
    const style = { left: `${x}px`, top: `${y}px`, width: `${WIDTH}px`, height: `${HEIGHT}px` };
    return h(`button.step.${tone(steps[name].status)}`, { style, onclick, "data-name": `step ${number}` }, h("strong", name), h("small", steps[name].status));
  };
  const edges = [...places].map(([name, to]) => steps[name].depends_on.map((needed) => edge(places.get(needed), to)));
  const size = { width: `${width}px`, height: `${height}px` };
  return h(".card.scrolls", h(".graph", { style: size }, svg("svg", { width, height, "aria-hidden": "true" }, edges), [...places].map(box)));
}

function output([name, step], number) {
  const keys = Object.keys(step.output);
  const text = keys.join() === "text" ? String(step.output.text) : JSON.stringify(step.output, null, 2);
  return h(
    "section.card",
    { "data-step": number },
    h("h2.finding", name, badge(step.status), h("small", step.agent, step.duration_ms > 0 && ` · ${span(step.duration_ms / 1000)}`), step.task_id && h("small", taskLink(step.task_id, "Its task"))),
    step.error && h("p.callout.bad", step.error),
    keys.length > 0 && h("pre", text.slice(0, 100_000)),
  );
}

export function run({ id, server }) {
  const [problem, path] = [notice(), `runs/${encodeURIComponent(id)}`];
  const heading = region(".heading", (run) => [
    h("h1", run.pipeline),
    h(
      "p",
      badge(run.state),
      h("code.muted", run.id),
      h("span.muted", `${span(run.duration_ms / 1000)} · ${count(run.tokens.total, "token")}`),
      outside(run.review_url, "Review"),
      server.workflows_url && outside(`${server.workflows_url}/${encodeURIComponent(`pipeline/${run.id}`)}`, "Workflow"),
      run.state === "running" && action("Abort", problem, () => post(`${path}/abort`), ".danger"),
      ["failed", "aborted"].includes(run.state) && action("Retry", problem, () => post(`${path}/retry`)),
    ),
    run.error && h("p.callout.bad", run.error),
  ]);
  const body = region("", (steps) => [graph(steps), Object.entries(steps).map(output)]);

  async function refresh() {
    const run = await get(path);
    heading.update({ ...run, steps: null });
    body.update(run.steps);
    page.every = run.state === "running" ? 1000 : 15_000;
    return run.pipeline;
  }
  const page = { node: h("", heading, problem, body), refresh };
  return page;
}
