// The schedules: when each runs next, and how its last run went.

import { get, post } from "./api.js";
import { action, ago, empty, h, notice, region, taskLink, termList } from "./dom.js";
import { inlineCode } from "./inline-code.js";
import { liveList, refreshAges } from "./live-list.js";
import { isAdmin } from "./rights.js";

const TONES = { started: "good", skipped: "plain", failed: "bad" };

// Writes a moment in the reader's own time zone, and names that zone.
function localTime(moment) {
  const day = { weekday: "short", year: "numeric", month: "short", day: "numeric" };
  const time = { hour: "2-digit", minute: "2-digit", timeZoneName: "short" };
  return h("time", { datetime: moment }, new Date(moment).toLocaleString([], { ...day, ...time }));
}

function lastRun(last) {
  if (!last) return h("span.muted", "None yet");
  return [
    h(
      ".links",
      h(`span.badge.${TONES[last.outcome]}`, last.outcome),
      ago(last.at),
      last.task && taskLink(last.task, "Its task"),
      last.run && h("a", { href: `#/runs/${encodeURIComponent(last.run)}` }, "Its run"),
    ),
    last.reason && h("p.as-written", inlineCode(last.reason)),
  ];
}

function card(server) {
  const problem = notice();
  return region("li.card.schedule", (schedule) => {
    const { name, paused, pipeline } = schedule;
    const steer = (verb) => () => post(`schedules/${encodeURIComponent(name)}/${verb}`);
    const [label, verb] = paused ? ["Resume", "resume"] : ["Pause", "pause"];
    const rows = {
      When: [h("code", schedule.cron), h("span.muted", ` in ${schedule.timezone}`)],
      Starts: [
        pipeline ? ["The pipeline ", h("code", pipeline)] : "A task",
        schedule.only_if && ", if the checks fail on the base",
      ],
      "Next run": schedule.next_at ? localTime(schedule.next_at) : h("span.muted", "None"),
      "Last run": lastRun(schedule.last),
    };
    return [
      h(
        ".title-row",
        h(
          "h2.links",
          name,
          paused ? h("span.badge.warn", "paused") : h("span.badge.good", "active"),
          schedule.pending && h("span.badge.busy", "starting a run"),
        ),
        isAdmin(server) &&
          h(
            ".buttons",
            action("Run now", problem, steer("run")),
            action(label, problem, steer(verb), "", { "data-name": "pause" }),
          ),
      ),
      termList(rows),
      problem,
    ];
  });
}

// Makes the page that lists the schedules.
export function schedules({ server }) {
  const nothing = empty(
    "No schedules",
    "To start work on a cron line, add ",
    h("code", "[schedules.NAME]"),
    " to the config and reload it.",
  );
  const list = liveList(
    "ul",
    ({ name }) => name,
    () => card(server),
  );
  async function refresh() {
    const found = (await get("schedules")).schedules;
    nothing.hidden = found.length > 0;
    list.update(found);
    refreshAges(list);
    return "Schedules";
  }
  return { node: h("", h("h1", "Schedules"), nothing, list), refresh, every: 2000 };
}
