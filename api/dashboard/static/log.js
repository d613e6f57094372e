// Shows a live log with its colours.
// Lines are grouped in blocks, so that those out of sight cost no layout.

import { jsonLines, sleep, taskPath, whileVisible } from "./api.js";
import { h, markStale } from "./dom.js";
import { LONGEST_LINE, write } from "./log/colours.js";
import { logSearch } from "./log/search.js";

const TAIL = 2000;
const MOST_LINES = 200_000;
const BLOCK = 200;

// Makes the pane that shows a task's log, or the log of its checks.
export function log(id, signal, checks = false) {
  function onscroll() {
    const isNearEnd = view.scrollHeight - view.scrollTop - view.clientHeight < 60;
    isAtEnd = isNearEnd && (isAtEnd || view.scrollTop > 0);
  }
  const view = h("pre.log", {
    tabindex: 0,
    "aria-label": checks ? "Output of the checks" : "Log",
    onscroll,
  });
  function keepAtEnd() {
    if (isAtEnd) view.scrollTop = view.scrollHeight;
  }
  function showEarlier() {
    isAtEnd = false;
    start(MOST_LINES);
  }
  let isAtEnd = true;
  const earlier = h("button.more", { hidden: true, onclick: showEarlier }, "Show earlier lines");
  let reader;
  const search = logSearch(view, {
    onSearch: () => earlier.hidden || showEarlier(),
    onJump: () => (isAtEnd = false),
  });

  // Clears the view, and begins to read from `tail` lines before the end.
  function start(tail) {
    reader?.stop.abort();
    const unfinished = h("div");
    view.replaceChildren(unfinished);
    earlier.hidden = true;
    reader = {
      tail,
      unfinished,
      stop: new AbortController(),
      decoder: new TextDecoder(),
      rest: "",
      style: {},
      lines: 0,
    };
    markStale();
  }

  // Adds a chunk of output to the view.
  function append(reading, base64) {
    const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
    const lines = (reading.rest + reading.decoder.decode(bytes, { stream: true })).split("\n");
    reading.rest = lines.pop().slice(-2 * LONGEST_LINE);
    for (const line of lines) {
      if (reading.lines++ % BLOCK === 0) reading.unfinished.before(h(".block"));
      reading.style = write(reading.unfinished.previousSibling, line, reading.style);
    }
    while (view.children.length > MOST_LINES / BLOCK + 2) view.firstChild.remove();
    reading.unfinished.replaceChildren();
    if (reading.rest) write(reading.unfinished, reading.rest, reading.style);
    earlier.hidden = reading.tail !== TAIL || reading.lines < TAIL - 1;
    keepAtEnd();
    search.update({ isCut: reading.lines >= MOST_LINES - 1 });
  }

  // Reads one stream of the log to its end, and resolves to whether the task has settled.
  async function readStream(reading, visible) {
    const from = reading.offset ? { offset: reading.offset } : { tail: reading.tail };
    let settled = false;
    for await (const line of jsonLines(`${taskPath(id)}/watch`, { checks, ...from }, visible)) {
      if (line.log) append(reading, line.log);
      reading.offset = line.offset ?? reading.offset;
      settled = line.task?.settled ?? settled;
      await sleep(0); // lets the page answer a click between the chunks of a long log
    }
    return settled;
  }

  // Reads the log until the task has settled, and reconnects if the stream breaks.
  async function follow(reading) {
    const ended = AbortSignal.any([signal, reading.stop.signal]);
    let isOver = false;
    while (!isOver && !ended.aborted) {
      try {
        isOver = await whileVisible(ended, (visible) => readStream(reading, visible));
      } catch (error) {
        isOver = error.status < 500; // a refusal would only come again
        if (!isOver) await sleep(1000);
      }
    }
    reading.isFollowing = false;
  }

  async function refresh(task) {
    if (!reader) start(TAIL);
    keepAtEnd(); // a pane that was out of sight has lost its place
    if (reader.isFollowing || (reader.version === task.updated_at && !task.merging)) return;
    Object.assign(reader, { isFollowing: true, version: task.updated_at });
    follow(reader);
  }
  return { node: h("", h(".log-tools", search.node, earlier), view), refresh };
}
