// The list of races, and the page of one race with its standings.

import { get, post } from "./api.js";
import { action, ago, badge, count, dollars, empty, h, notice, region, taskLink } from "./dom.js";
import { liveTable } from "./live-table.js";
import { pagedList } from "./paging.js";
import { HEADERS, activity, cellsOf, stateBadge } from "./races/cells.js";
import { confirmAbort, confirmPick } from "./races/questions.js";
import { mayCreate, maySteer } from "./rights.js";

const ACCEPTED = ["verified", "no_worse", "unchecked"];

const hasEnded = (race) => ["completed", "failed", "aborted"].includes(race.state);

// One line about an entry of a race that is under way.
function entryLine(entry) {
  const size = entry.lines !== null && count(entry.lines, "line");
  const facts = [activity(entry), size, dollars(entry.cost_usd)].filter(Boolean);
  return h(
    "li",
    entry.agent,
    stateBadge(entry),
    badge(entry.verdict),
    h("small", facts.join(" · ")),
  );
}

const raceRow = (race) => ({
  key: race.id,
  cells: [
    h("a.race-title", { href: `#/races/${race.id}` }, race.title),
    badge(race.state),
    hasEnded(race) ? race.tasks.length : h("ul.race-entries", race.entries.map(entryLine)),
    race.winner && taskLink(race.winner),
    race.owner,
    ago(race.created_at),
  ],
});

// The page that lists the races.
export function races({ server }) {
  const paged = pagedList("races");
  const list = liveTable(["Race", "State", "Entries", "Winner", "Owner", "Started"]);
  const advice = "Choose several agents under New task, and the evidence picks the best result.";
  const none = mayCreate(server) ? empty("No races yet", advice) : empty("No races yet");
  async function refresh() {
    const found = await paged.read();
    list.update(found.map(raceRow));
    none.hidden = found.length > 0;
    return "Races";
  }
  return { node: h("", h("h1", "Races"), list, none, paged.button), refresh, every: 2000 };
}

const drawHeading = (race) => [
  h(
    ".heading",
    h("h1", race.title),
    h(
      "p",
      badge(race.state),
      h("code.muted", race.id),
      h("span.muted", `started by ${race.owner} `, ago(race.created_at)),
    ),
  ),
  race.reason && h(`p.callout.${race.winner ? "good" : "warn"}`, race.reason),
  race.error && h("p.callout.bad", race.error),
];

// Tells whether the server would let this entry become the winner.
function canPick(race, entry) {
  const isDecided = race.entries.some((other) => other.merged && other.task !== entry.task);
  const isAccepted = ACCEPTED.includes(entry.verdict);
  return hasEnded(race) && entry.task !== race.winner && isAccepted && !isDecided;
}

// The page of one race.
export function race({ id, server }) {
  const path = `races/${encodeURIComponent(id)}`;
  const problem = notice();
  const heading = region("", drawHeading);
  const table = liveTable([...HEADERS, ""]);
  const abortButton = action("Abort", problem, abort, ".danger");

  async function abort() {
    if (await confirmAbort(await get(path))) await post(`${path}/abort`);
  }

  async function pick(task) {
    const race = await get(path);
    const entry = race.entries.find((entry) => entry.task === task);
    if (!entry || !(await confirmPick(race, entry))) return;
    // The person agreed to the loss of one winner's branch, and not of another's.
    if ((await get(path)).winner !== race.winner)
      throw new Error("Someone has picked another winner meanwhile, so nothing was done.");
    await post(`${path}/pick`, { task });
  }

  function rowsOf(race) {
    const rank = (entry) => race.standings.findIndex(({ task }) => task === entry.task);
    const ranked = race.entries.toSorted((one, other) => rank(one) - rank(other));
    return ranked.map((entry) => {
      const isWinner = entry.task === race.winner;
      const isPickable = maySteer(server, race.owner) && canPick(race, entry);
      const button = isPickable && action("Pick", problem, () => pick(entry.task));
      const cells = [...cellsOf(entry, race.standings[rank(entry)], isWinner), button];
      return { key: entry.task, cells, tone: isWinner && "good" };
    });
  }

  async function refresh() {
    const race = await get(path);
    const { entries, standings, ...facts } = race;
    heading.update(facts, ago(race.created_at).textContent);
    table.update(rowsOf(race));
    abortButton.hidden = hasEnded(race) || !maySteer(server, race.owner);
    return race.title;
  }
  return { node: h(".race", heading, problem, table, abortButton), refresh, every: 1000 };
}
