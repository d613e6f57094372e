// Shows a live log with its colours.
// Lines are grouped in blocks, so that those out of sight cost no layout.

import { jsonLines, sleep, taskPath, whileVisible } from "./api.js";
import { h, markStale } from "./dom.js";

const TAIL = 2000;
const MOST_LINES = 200_000;
const BLOCK = 200;
const LONGEST_LINE = 20_000;
const ESCAPES =
  /\x1b\[([0-?]*)[ -/]*([@-~])|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)|[\x00-\x08\x0b-\x1f\x7f]/g;

// Returns the style that holds after an ANSI escape with these parameters.
function restyled(style, parameters) {
  const codes = parameters.split(/[;:]/).map(Number);
  let next = { ...style };
  while (true) {
    const code = codes.shift();
    if (code === undefined) return next;
    if (code === 0) next = {};
    else if (code === 1 || code === 2 || code === 22) next.weight = { 1: "bold", 2: "dim" }[code];
    else if (code === 39) next.colour = undefined;
    else if ((code >= 30 && code <= 37) || (code >= 90 && code <= 97))
      next.colour = `ansi${code % 10}`;
    else if (code === 38 || code === 48) {
      const given = codes.splice(0, codes[0] === 5 ? 2 : 4).slice(1);
      if (code === 38) next.colour = `ansi${nearest(given)}`;
    }
  }
}

// Maps a 256-colour index, or an RGB colour, to the nearest of the page's eight readable colours.
function nearest([red, green, blue]) {
  if (green === undefined && (red < 16 || red > 231)) return red < 16 ? red % 8 : 7;
  const levels =
    green === undefined
      ? [36, 6, 1].map((size) => Math.floor((red - 16) / size) % 6)
      : [red, green, blue];
  return levels.reduce((sum, level, bit) => sum + ((level > 0.6 * Math.max(...levels)) << bit), 0);
}

// Adds a line to a block, and returns the style that holds after it.
function write(block, line, style) {
  // As in a terminal, a carriage return starts the line again.
  const visible = line.replace(/\r+$/, "").split("\r").at(-1);
  const ellipsis = line.length > LONGEST_LINE ? "…" : "";
  const text = `${visible.slice(0, LONGEST_LINE)}${ellipsis}\n`;
  let end = 0;
  const add = (part) => {
    const classes = [style.colour, style.weight].filter(Boolean).join(".");
    if (classes && part) block.append(h(`span.${classes}`, part));
    else if (block.lastChild?.nodeType === Node.TEXT_NODE) block.lastChild.appendData(part);
    else block.append(part);
  };
  for (const match of text.matchAll(ESCAPES)) {
    add(text.slice(end, match.index));
    if (match[2] === "m") style = restyled(style, match[1]);
    end = match.index + match[0].length;
  }
  add(text.slice(end));
  return style;
}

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
  }

  // Reads the log until the task has settled, and reconnects if the stream breaks.
  async function follow(reading) {
    const ended = AbortSignal.any([signal, reading.stop.signal]);
    for (let settled = false; !settled && !ended.aborted;) {
      await whileVisible(ended, async (visible) => {
        for await (const line of jsonLines(
          `${taskPath(id)}/watch`,
          { checks, ...(reading.offset ? { offset: reading.offset } : { tail: reading.tail }) },
          visible,
        )) {
          if (line.log) append(reading, line.log);
          reading.offset = line.offset ?? reading.offset;
          await sleep(0); // lets the page answer a click between the chunks of a long log
          settled = line.task?.settled ?? settled;
        }
      }).catch(async (error) => {
        if (error.status < 500) settled = true;
        else await sleep(1000);
      });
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
  return { node: h("", earlier, view), refresh };
}
