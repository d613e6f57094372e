// A live log with its colours. It is kept in blocks, and one that is out of sight costs no layout.

import { jsonLines, sleep, taskPath, whileVisible } from "./api.js";
import { h } from "./dom.js";

const TAIL = 2000;
const MOST_LINES = 200_000;
const BLOCK = 200;
const LONGEST_LINE = 20_000;
const ESCAPES = /\x1b\[([0-?]*)[ -/]*([@-~])|\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)|[\x00-\x08\x0b-\x1f\x7f]/g;

function restyled(style, parameters) {
  const codes = parameters.split(/[;:]/).map(Number);
  for (let next = { ...style }; ; ) {
    const code = codes.shift();
    if (code === undefined) return next;
    if (code === 0) next = {};
    else if (code === 1 || code === 2 || code === 22) next.weight = { 1: "bold", 2: "dim" }[code];
    else if (code === 39) next.colour = undefined;
    else if ((code >= 30 && code <= 37) || (code >= 90 && code <= 97)) next.colour = `ansi${code % 10}`;
    else if (code === 38 || code === 48) {
      const given = codes.splice(0, codes[0] === 5 ? 2 : 4).slice(1);
      if (code === 38) next.colour = `ansi${nearest(given)}`;
    }
  }
}

// Of the eight colours, which are chosen to be readable here.
function nearest([red, green, blue]) {
  if (green === undefined && (red < 16 || red > 231)) return red < 16 ? red % 8 : 7;
  const levels = green === undefined ? [36, 6, 1].map((size) => Math.floor((red - 16) / size) % 6) : [red, green, blue];
  return levels.reduce((sum, level, bit) => sum + ((level > 0.6 * Math.max(...levels)) << bit), 0);
}

// Adds a line to a block, and returns the style that holds after it.
function write(block, line, style) {
  const text = `${line.replace(/\r+$/, "").split("\r").at(-1).slice(0, LONGEST_LINE)}${line.length > LONGEST_LINE ? "…" : ""}\n`;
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

export function log(id, signal, checks = false) {
  const onscroll = () => (isAtEnd = view.scrollHeight - view.scrollTop - view.clientHeight < 60 && (isAtEnd || view.scrollTop > 0));
  const view = h("pre.log", { tabindex: 0, "aria-label": checks ? "Output of the checks" : "Log", onscroll });
  const keepAtEnd = () => isAtEnd && (view.scrollTop = view.scrollHeight);
  let isAtEnd = true;
  const earlier = h("button.more", { hidden: true, onclick: () => ((isAtEnd = false), start(MOST_LINES)) }, "Show earlier lines");
  let reader;

  function start(tail) {
    reader?.stop.abort();
    const unfinished = h("div");
    view.replaceChildren(unfinished);
    earlier.hidden = true;
    reader = { tail, unfinished, stop: new AbortController(), decoder: new TextDecoder(), rest: "", style: {}, lines: 0 };
    document.dispatchEvent(new Event("stale"));
  }

  function take(own, base64) {
    const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
    const lines = (own.rest + own.decoder.decode(bytes, { stream: true })).split("\n");
    own.rest = lines.pop().slice(-2 * LONGEST_LINE);
    for (const line of lines) {
      if (own.lines++ % BLOCK === 0) own.unfinished.before(h(".block"));
      own.style = write(own.unfinished.previousSibling, line, own.style);
    }
    while (view.children.length > MOST_LINES / BLOCK + 2) view.firstChild.remove();
    own.unfinished.replaceChildren();
    if (own.rest) write(own.unfinished, own.rest, own.style);
    earlier.hidden = own.tail !== TAIL || own.lines < TAIL - 1;
    keepAtEnd();
  }

  async function follow(own) {
    const ended = AbortSignal.any([signal, own.stop.signal]);
    for (let settled = false; !settled && !ended.aborted; ) {
      await whileVisible(ended, async (visible) => {
        for await (const news of jsonLines(`${taskPath(id)}/watch`, { checks, ...(own.offset ? { offset: own.offset } : { tail: own.tail }) }, visible)) {
          if (news.log) take(own, news.log);
          own.offset = news.offset ?? own.offset;
          await sleep(0); // lets the page answer a click between the chunks of a long log
          settled = news.task?.settled ?? settled;
        }
      }).catch((error) => (error.status < 500 ? (settled = true) : sleep(1000)));
    }
    own.isFollowing = false;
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
