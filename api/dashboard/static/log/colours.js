// Writes the lines of a log as a terminal would show them, with their colours.

import { h } from "../dom.js";

export const LONGEST_LINE = 20_000;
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
function nearest(given) {
  if (given.length > 1) return fromLevels(given);
  const [index] = given;
  if (index < 16) return index % 8;
  if (index > 231) return 7; // a grey
  // The other indexes are a cube, with six levels each of red, green and blue.
  return fromLevels([36, 6, 1].map((size) => Math.floor((index - 16) / size) % 6));
}

// Returns the ANSI colour for [red, green, blue]. Its number has a bit for each strong level.
function fromLevels(levels) {
  const threshold = 0.6 * Math.max(...levels);
  return levels.reduce((sum, level, bit) => (level > threshold ? sum + 2 ** bit : sum), 0);
}

// Adds a line to a block, and returns the style that holds after it.
export function write(block, line, style) {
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
