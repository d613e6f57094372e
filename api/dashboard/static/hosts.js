// The page that lists the hosts where tasks can run, and how busy each is.

import { get } from "./api.js";
import { badge, h, meter, region, table } from "./dom.js";

export function hosts() {
  const row = (host) => [
    [h("strong", host.name), host.problem && h("p.muted", host.problem)],
    badge(host.status),
    h(
      "span.finding",
      meter(host.running, host.slots, `Load of ${host.name}`),
      `${host.running} of ${host.slots}`,
    ),
    host.capabilities?.join(", ") ?? "Any task",
  ];
  const list = region(".card.flush", (found) =>
    table(["Host", "Status", "Load", "Takes"], found.map(row)),
  );
  const advice = h(
    "p.muted",
    "To add a machine, run ",
    h("code", "shiftboss join"),
    " on it, or name it under ",
    h("code", "[hosts]"),
    " in the config.",
  );
  async function refresh() {
    list.update((await get("hosts")).hosts);
    return "Hosts";
  }
  return { node: h("", h("h1", "Hosts"), list, advice), refresh, every: 3000 };
}
