// The list of plans, and the choice between a plan's page and the form for a new one.

import { ago, dollars, empty, h, region } from "./dom.js";
import { inlineCode } from "./inline-code.js";
import { liveList, refreshAges } from "./live-list.js";
import { pagedList } from "./paging.js";
import { newPlan } from "./plans/form.js";
import { planPage } from "./plans/page.js";
import { planBadge, progress } from "./plans/states.js";
import { mayCreate } from "./rights.js";

function row(plan) {
  const facts = [plan.repo, plan.owner, progress(plan), dollars(plan.usage.cost_usd)];
  const need = plan.state !== "proposed" && plan.needs[0];
  const note = need || (plan.merge_error ?? plan.error)?.split("\n")[0];
  return [
    h("p.links", h("a", { href: `#/plans/${plan.id}` }, h("strong", plan.title)), planBadge(plan)),
    note && h("p", inlineCode(note)),
    h("small", facts.filter(Boolean).join(" · "), " · ", ago(plan.created_at)),
  ];
}

// Makes the page that lists the plans, newest first.
export function plans({ server }) {
  const paged = pagedList("plans");
  const list = liveList(
    "ul.card.plan-list",
    ({ id }) => id,
    () => region("li", row),
  );
  const nothing = empty(
    "No plans yet",
    "A plan splits one goal into steps, and hands back one branch with one receipt.",
  );
  const start = mayCreate(server) && h("a.button", { href: "#/plans/new" }, "New plan");

  async function refresh() {
    const found = await paged.read();
    nothing.hidden = found.length > 0;
    list.hidden = found.length === 0;
    list.update(found);
    refreshAges(list);
    return "Plans";
  }
  const heading = h(".heading.title-row", h("h1", "Plans"), start);
  const node = h("", heading, nothing, list, paged.button);
  return { node, refresh, every: 5000 };
}

// Makes the page of one plan, or for `#/plans/new` the form.
export const plan = (context) => (context.id === "new" ? newPlan(context) : planPage(context));
