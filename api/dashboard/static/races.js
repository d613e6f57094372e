// Races, and each one's table.

import { get, post } from "./api.js";
import { action, ago, badge, dollars, empty, h, notice, region, table, taskLink } from "./dom.js";

export function races() {
  const row = (one) => [badge(one.state), h("a", { href: `#/races/${one.id}` }, one.title), one.tasks.length, one.winner && taskLink(one.winner), ago(one.created_at)];
  const list = region("", (found) =>
    found.length ? h(".card.flush", table(["State", "Race", "Entries", "Winner", "Started"], found.map(row))) : empty("No races yet", "Choose several agents under New task, and the evidence picks the best result."),
  );
  const refresh = async () => (list.update((await get("races", { limit: 100 })).races), "Races");
  return { node: h("", h("h1", "Races"), list), refresh, every: 3000 };
}

export function race({ id }) {
  const [problem, path] = [notice(), `races/${encodeURIComponent(id)}`];
  const body = region("", (race) => {
    const hasEnded = ["completed", "failed", "aborted"].includes(race.state);
    const row = (one) => [
      taskLink(one.task, one.agent, " ", h("code.muted", one.task)),
      badge(one.task === race.winner ? "winner" : one.state),
      badge(one.verdict),
      one.warnings ? badge("warnings", one.warnings) : "0",
      one.rivals_passed + one.rivals_failed ? `${one.rivals_passed} of ${one.rivals_passed + one.rivals_failed}` : "–",
      badge(one.proof),
      one.lines,
      dollars(one.cost_usd),
      hasEnded && one.task !== race.winner && ["verified", "unchecked"].includes(one.verdict) && action("Pick", problem, () => post(`${path}/pick`, { task: one.task })),
    ];
    return [
      h(".heading", h("h1", race.title), h("p", badge(race.state), h("code.muted", race.id), h("span.muted", ago(race.created_at)))),
      race.reason && h(`p.callout.${race.winner ? "good" : "warn"}`, race.reason),
      race.error && h("p.callout.bad", race.error),
      h(".card.flush", table(["Entry", "State", "Verdict", "Warnings", "Rivals' tests", "Proof", "Lines", "Cost", h("span.unseen", "Choice")], race.standings.map(row))),
      !hasEnded && action("Abort", problem, () => post(`${path}/abort`), ".danger"),
    ];
  });

  async function refresh() {
    const race = await get(path);
    body.update(race);
    return race.title;
  }
  return { node: h("", body, problem), refresh, every: 1000 };
}
