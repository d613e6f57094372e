// The page that shows what the models cost, against the budgets.

import { get } from "./api.js";
import { count, dollars, duration, empty, h, meter, region, table, taskLink } from "./dom.js";

const DAYS = 30;
const WITH_ZONE = {
  month: "short",
  day: "numeric",
  hour: "numeric",
  minute: "2-digit",
  timeZoneName: "short",
};
const tokensOf = (used) => used.input_tokens + used.output_tokens;

// Returns the function that writes an amount in a unit, which is "usd" or "tokens".
const amountIn = (unit) =>
  unit === "usd" ? dollars : (amount) => count(Math.round(amount), "token");

function budget({ scope, unit, size, spent, owner }) {
  const shown = amountIn(unit);
  const period = scope === "daily" ? "Today" : "This month";
  const title = owner ? "Your budget today" : period;
  return h(
    ".card.budget",
    h("h2", title),
    h("p", h("strong", shown(spent)), h("span.muted", ` of ${shown(size)}`)),
    meter(spent, size, title),
  );
}

// Says how many tasks wait for one budget, and until when.
function waiting({ waiting_for: budget, until, total, tasks }) {
  const moment = new Date(until);
  const localTime = moment.toLocaleString("en", WITH_ZONE);
  const seconds = (moment - Date.now()) / 1000;
  const timeLeft = seconds < 60 ? "in a moment" : `in ${duration(seconds)}`;
  return h(
    "section.card.budget-wait",
    h("h2", `${count(total, "task")} ${total === 1 ? "waits" : "wait"} for ${budget}`),
    h(
      "p",
      "Until ",
      h("strong", h("time", { datetime: until }, localTime)),
      `, ${timeLeft}. What is left cannot cover the next model call. `,
      "Work goes on by itself then, or sooner if an admin raises the limit.",
    ),
    h(
      "ul",
      tasks.map(({ alias, title }) => h("li", taskLink(alias, title))),
    ),
    total > tasks.length &&
      h("p", h("a", { href: "#/?shelf=queued" }, `${total - tasks.length} more on the board`)),
  );
}

// Draws each day's spend in dollars, or in tokens if some model has no known price.
function chart(report) {
  const lacksPrice = Object.values(report.by.day).some((used) => used.cost_usd === null);
  const unit = lacksPrice ? "tokens" : "usd";
  const shown = amountIn(unit);
  const shared = report.budgets.filter((limit) => !limit.owner);
  const cap = shared.find((limit) => limit.scope === "daily" && limit.unit === unit)?.size;
  const days = Array.from({ length: DAYS }, (_, number) => {
    const day = new Date(Date.parse(report.since) + number * 86_400_000).toISOString().slice(0, 10);
    const used = report.by.day[day];
    if (!used) return { day, amount: 0 };
    return { day, amount: unit === "usd" ? used.cost_usd : tokensOf(used) };
  });
  const most = Math.max(...days.map(({ amount }) => amount));
  const share = (amount) => `${(100 * amount) / (1.1 * Math.max(most, cap ?? 0) || 1)}%`;
  const bar = ({ day, amount }) =>
    h("span", { title: `${day}: ${shown(amount)}`, style: { height: share(amount) } });
  const line = h(
    ".limit",
    { style: { bottom: share(cap ?? most) } },
    cap ? `Daily budget ${shown(cap)}` : `Highest ${shown(most)}`,
  );
  const total = shown(days.reduce((sum, { amount }) => sum + amount, 0));
  return h(
    "section.card",
    h("h2", `The last ${DAYS} days: ${total}`),
    h(
      ".chart",
      { role: "img", "aria-label": `Spend for each day. The highest was ${shown(most)}.` },
      days.map(bar),
      line,
    ),
    h("p.axis.muted", h("span", days[0].day), h("span", "Today, in UTC")),
  );
}

// Makes the Spend page.
export function spend() {
  const row = ([group, used]) => [
    group || "–",
    used.calls,
    tokensOf(used).toLocaleString("en"),
    `${Math.round(100 * used.cached_share)}%`,
    dollars(used.cost_usd),
  ];
  const breakdown = (name, groups) =>
    h(
      ".card.flush",
      table([name, "Calls", "Tokens", "Cached", "Cost"], Object.entries(groups).map(row)),
    );
  const body = region("", (report) => [
    report.waiting.map(waiting),
    h(".pair", report.budgets.toSorted((a, b) => a.scope.localeCompare(b.scope)).map(budget)),
    Object.keys(report.by.day).length
      ? [
          chart(report),
          h(".pair", breakdown("Agent", report.by.agent), breakdown("Model", report.by.model)),
          Object.keys(report.by.owner).length > 1 && breakdown("Owner", report.by.owner),
        ]
      : empty(`No model calls in the last ${DAYS} days`),
    report.budgets.length === 0 &&
      h(
        "p.muted",
        "No budget to show. For a shared one, add ",
        h("code", "daily_usd"),
        " under ",
        h("code", "[budget]"),
        " in the config.",
      ),
  ]);
  async function refresh() {
    body.update(await get("usage", { days: DAYS }), Math.floor(Date.now() / 60_000));
    return "Spend";
  }
  return { node: h("", h("h1", "Spend"), body), refresh, every: 5000 };
}
