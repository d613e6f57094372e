// Shows the lines of one file. They come in blocks, each drawn when it nears the screen.

import { h } from "../dom.js";
import { paint } from "./code.js";
import { opened, partsOf, sideBySide, sideOf } from "./lines.js";
import { block, gapBar, offerComment } from "./rows.js";
import { setChildren } from "./viewport.js";

const BLOCK_ROWS = 60;
const CONTEXT = 3;
export const SYMLINK = "120000";

// Makes the body of a file from its hunks. `pane` has the settings that all files share.
export function fileBody(file, content, { pane, source, problem }) {
  const node = h(".diff-lines");
  node.style.setProperty("--digits", Math.max(3, String(content.line_count).length));
  let parts = partsOf(content);
  const lines = () => parts.flatMap((part) => part.lines ?? []);
  const ended = lines().filter((line) => !line.lacksNewline);
  const traits = {
    isCrlf: ended.length > 0 && ended.every((line) => line.text.endsWith("\r")),
    isLink: (file.new ?? file.old).mode === SYMLINK,
  };
  const byNumber = { old: new Map(), new: new Map() };
  const drawings = new Map(); // the blocks of each part, or a gap's bar
  let syntax;
  let texts;

  function paintCell({ line, lastChild: code }) {
    const side = sideOf(line);
    paint(code, line, syntax?.[side][line[side] - 1] ?? [], traits);
  }
  function fill(cell) {
    if (syntax === undefined) colour();
    offerComment(cell, pane.mayComment);
    paintCell(cell);
  }
  async function colour() {
    syntax = null;
    // The lines can be read without colours, and the page says so itself if the server is away.
    syntax = (await source.syntax(file, node).catch(() => null)) ?? null;
    if (!syntax?.old.length && !syntax?.new.length) return;
    const selection = getSelection();
    const isSelected = (cell) => !selection.isCollapsed && selection.containsNode(cell, true);
    for (const cell of node.querySelectorAll(".diff-line"))
      if (!isSelected(cell) && !cell.lastChild.contains(document.activeElement)) paintCell(cell);
  }

  function drawPart(part) {
    if (!part.lines) {
      const onExpand = (first, last) => expandFromBar(part, first, last);
      return [{ node: gapBar(part, content.line_count, problem, onExpand), rows: [] }];
    }
    for (const line of part.lines)
      for (const side of ["old", "new"]) if (line[side]) byNumber[side].set(line[side], line);
    const isSplit = pane.isSplit && file.old && file.new;
    const rows = isSplit ? sideBySide(part.lines) : part.lines.map((line) => [line]);
    const made = [];
    for (let start = 0; start < rows.length; start += BLOCK_ROWS)
      made.push(block(rows.slice(start, start + BLOCK_ROWS), fill));
    for (const one of made) {
      if (pane.isLarge) pane.whenNear(one.node, one.draw);
      else one.draw();
    }
    return made;
  }
  const blocks = () => parts.flatMap((part) => drawings.get(part));
  function draw() {
    for (const part of parts) if (!drawings.has(part)) drawings.set(part, drawPart(part));
    const nodes = blocks().map((one) => one.node);
    setChildren(node, nodes);
  }

  async function fetchTexts() {
    texts ??= await source.texts(file);
  }
  function expand(gap, first, last) {
    const replacement = opened(gap, first, last, texts);
    parts = parts.flatMap((part) => (part === gap ? replacement : [part]));
    draw();
    return replacement;
  }
  // The focus moves to the same button of what is left of the gap, or else to the first new line.
  async function expandFromBar(gap, first, last) {
    await fetchTexts();
    if (!parts.includes(gap)) return;
    const bar = drawings.get(gap)[0].node;
    const label = bar.contains(document.activeElement) && document.activeElement.textContent;
    const rest = expand(gap, first, last).find((part) => !part.lines);
    if (!label) return;
    const buttons = rest ? [...drawings.get(rest)[0].node.querySelectorAll("button")] : [];
    const next = buttons.find((button) => button.textContent === label) ?? buttons[0];
    (next ?? cellOf(byNumber.new.get(first))).focus({ preventScroll: true });
  }

  // Shows a line that lies in a gap, with some context.
  async function reveal(side, number) {
    const inNewFile = (gap) => (side === "old" ? number - gap.shift : number);
    const holdsIt = (part) => part.first <= inNewFile(part) && inNewFile(part) <= part.last;
    if (!parts.some(holdsIt)) return;
    await fetchTexts();
    const gap = parts.find(holdsIt);
    if (!gap) return;
    const middle = inNewFile(gap);
    expand(gap, Math.max(gap.first, middle - CONTEXT), Math.min(gap.last, middle + CONTEXT));
  }

  draw();
  return {
    node,
    traits,
    lines,
    reveal,
    rows: () => blocks().flatMap((one) => one.rows),
    lineAt: (side, number) => byNumber[side].get(number),
    redraw() {
      drawings.clear();
      draw();
    },
  };
}

// Returns a line's element, which is drawn now if need be. Side by side, a line can have two.
export function cellOf(line, column = 1) {
  line.block.draw();
  return line.cells[column] ?? line.cells.find(Boolean);
}
