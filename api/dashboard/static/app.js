// Chooses the page, asks for the key, and refreshes the page whenever the server has news.

import { Refused, get, jsonLines, key, sleep, whileVisible } from "./api.js";
import { board } from "./board.js";
import { empty, h } from "./dom.js";
import { hosts } from "./hosts.js";
import { newTask } from "./new-task.js";
import { race, races } from "./races.js";
import { run, runs } from "./runs.js";
import { spend } from "./spend.js";
import { task } from "./task.js";

// A page is made from {id, server, signal}, and is {node, refresh}. `refresh` resolves to its title.
const LISTS = { "": board, new: newTask, races, runs, hosts, spend };
const SINGLES = { tasks: task, races: race, runs: run };
const main = document.querySelector("main");
let leaving = new AbortController();

function askForKey(wasWrong) {
  leaving.abort();
  const input = h("input", { type: "password", required: true, pattern: "[ -~]+", autocomplete: "current-password" });
  const onsubmit = (event) => (event.preventDefault(), key.set(input.value.trim()), show());
  const advice = wasWrong ? h("p.notice", { role: "alert" }, "That key was refused.") : h("p.muted", "It is kept in this tab only.");
  main.replaceChildren(h("form.card.narrow", { onsubmit }, h("h1", "Sign in"), h("label", "API key", input), advice, h("button.primary", "Open")));
  input.focus();
}

async function show() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  if (document.documentElement.dataset.needsKey === "yes" && !key.get()) return askForKey(false);
  const [kind = "", id] = location.hash.split("?")[0].split("/").slice(1);
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#/${kind === "tasks" ? "" : kind}` ? "page" : null;
  }
  let page;
  let isStale = true;
  document.addEventListener("stale", () => (isStale = true), { signal });
  listen(signal, () => (isStale = true));

  for (let refreshedAt = 0; !signal.aborted; await sleep(50)) {
    const idle = Date.now() - refreshedAt;
    if (document.hidden || idle < (isStale ? 250 : (page?.every ?? 15_000))) continue;
    isStale = false;
    try {
      const make = (id ? SINGLES : LISTS)[kind];
      if (!make) throw new Refused(404, "There is no such page.");
      page ??= make({ id: decodeURIComponent(id), server: await get("server"), signal });
      const title = await page.refresh();
      if (signal.aborted) return;
      document.title = `${title} · Shiftboss`;
      document.querySelector("#away").hidden = true;
      if (!page.node.isConnected) {
        main.replaceChildren(page.node);
        (page.node.querySelector("[data-first]") ?? main).focus({ preventScroll: true });
        scrollTo(0, 0);
      }
    } catch (error) {
      if (signal.aborted) return;
      if (error.status === 401) return askForKey(Boolean(key.get()));
      if (error.status < 500 || error instanceof URIError) return main.replaceChildren(empty("Nothing here", error.message));
      document.querySelector("#away").hidden = false;
      isStale = true;
      await sleep(1000);
    }
    refreshedAt = Date.now();
  }
}

async function listen(signal, onNews) {
  while (!signal.aborted) {
    await whileVisible(signal, async (visible) => {
      for await (const news of jsonLines("events", {}, visible)) if (news.changed) onNews();
    }).catch(() => sleep(1000));
    onNews();
  }
}

addEventListener("hashchange", show);
addEventListener("keydown", (event) => {
  if (event.target.closest("input, textarea, select") || event.ctrlKey || event.metaKey || event.altKey) return;
  const target = { "/": "[type=search]", n: "[href='#/new']" }[event.key];
  const node = target && document.querySelector(target);
  if (!node) return;
  event.preventDefault();
  node.href ? node.click() : node.focus();
});
show();
