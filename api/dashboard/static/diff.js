// Shows a diff by file, with line numbers and light highlighting.
// Lines are grouped in blocks, so that those out of sight cost no layout.

import { pieces, send, taskPath } from "./api.js";
import { empty, h } from "./dom.js";

const MOST_CHARACTERS = 8_000_000;
const OPEN_LINES = 6000;
const BLOCK = 100;
const KEYWORDS =
  "as async await break case catch class const continue def default defer do done elif else " +
  "enum esac except export extends false False fi finally fn for from func function if impl " +
  "import in interface let match mut new nil None not null package private pub public raise " +
  "return self static struct switch then this throw true True try type use var void while " +
  "with yield";
const STYLES = ["comment", "string", "keyword", "number"];
// Returns a pattern with one group for each of STYLES, given a language's form of comment.
function tokens(comment) {
  const string = `"(?:\\\\.|[^"\\\\])*"|'(?:\\\\.|[^'\\\\])*'`;
  const keyword = KEYWORDS.replaceAll(" ", "|");
  return new RegExp(`(${comment})|(${string})|\\b(${keyword})\\b|\\b(\\d[\\w.]*)`, "g");
}
const LANGUAGES = [
  [/\.(py|sh|bash|rb|toml|ya?ml)$/, tokens("#.*")],
  [/\.([cm]?[jt]sx?|go|rs|java|kt|c|h|cc|cpp|cs|swift|php|json)$/, tokens("//.*|/\\*.*")],
];

// Returns a line of code as text and styled spans.
function highlighted(text, pattern) {
  if (!pattern || text.length > 500) return text;
  const parts = [];
  let end = 0;
  for (const match of text.matchAll(pattern)) {
    parts.push(
      text.slice(end, match.index),
      h(`span.${STYLES[match.slice(1).findIndex(Boolean)]}`, match[0]),
    );
    end = match.index + match[0].length;
  }
  return [parts, text.slice(end)];
}

// Splits a diff into files, each with its path, its lines, and a remark such as "new".
function parse(text) {
  return text.split(/^(?=diff --git )/m).map((part) => {
    const lines = part.replace(/\n$/, "").split("\n");
    const start = lines.findIndex((line) => line.startsWith("@@"));
    const [head, body] = start < 0 ? [lines, []] : [lines.slice(0, start), lines.slice(start)];
    const named = (pattern) => head.map((line) => line.match(pattern)?.[1]).find(Boolean);
    const path =
      named(/^rename to (.*)/) ??
      named(/^\+\+\+ "?b\/(.*?)"?\t?$/) ??
      named(/^diff --git .* "?b\/(.*?)"?$/);
    const from = named(/^rename from (.*)/);
    return {
      path,
      body,
      remark: from
        ? `from ${from}`
        : (named(/^(Binary) files/) ?? named(/^(new|deleted) file/))?.toLowerCase(),
    };
  });
}

// Returns the numbered lines of one file, in blocks.
function blocks({ path, body }) {
  const pattern = LANGUAGES.find(([names]) => names.test(path))?.[1];
  const found = [];
  let oldNumber = 0;
  let newNumber = 0;
  body.forEach((line, index) => {
    if (index % BLOCK === 0)
      found.push(
        h(".block", {
          style: { containIntrinsicHeight: `auto ${20 * Math.min(BLOCK, body.length - index)}px` },
        }),
      );
    const kind = { "+": "added", "-": "removed", " ": "same" }[line[0]] ?? "hunk";
    if (line.startsWith("@@"))
      [oldNumber, newNumber] = line
        .match(/-(\d+)\S* \+(\d+)/)
        ?.slice(1)
        .map(Number) ?? [0, 0];
    const numbers = {
      "data-old": ["removed", "same"].includes(kind) && oldNumber++,
      "data-new": ["added", "same"].includes(kind) && newNumber++,
    };
    found
      .at(-1)
      .append(
        h(
          `.line.${kind}`,
          h("span.numbers", numbers),
          h("code", kind === "hunk" ? line : [line[0], highlighted(line.slice(1), pattern)]),
        ),
      );
  });
  return found;
}

// Returns an element for each file. The first files are open, up to about OPEN_LINES lines.
function files(text) {
  let shown = 0;
  return parse(text).map((file) => {
    const starting = (sign) => file.body.filter((line) => line[0] === sign).length;
    const summary = h(
      "summary",
      h("code", file.path),
      h("span.muted", file.remark),
      h("span.plus", `+${starting("+")}`),
      h("span.minus", `−${starting("-")}`),
    );
    // A file's lines are built when it is first opened.
    function ontoggle({ target }) {
      if (target.open && target.children.length === 1) target.append(...blocks(file));
    }
    shown += file.body.length + 20;
    return h("details.file", { open: shown < OPEN_LINES, ontoggle }, summary);
  });
}

// Makes the pane that shows a task's diff.
export function diff(id) {
  const node = h(".diff");
  let shown;
  async function refresh(task) {
    const version = task.settled
      ? task.change?.commit
      : `${task.updated_at} ${Math.floor(Date.now() / 10_000)}`;
    if (node.children.length && version === shown?.version) return;
    let text = "";
    for await (const piece of pieces(await send(`${taskPath(id)}/diff`))) {
      text += piece;
      if (text.length > MOST_CHARACTERS) break;
    }
    if (text !== shown?.text)
      node.replaceChildren(
        ...(text ? files(text) : [empty(task.settled ? "Nothing changed" : "Nothing pushed yet")]),
      );
    if (text !== shown?.text && text.length > MOST_CHARACTERS)
      node.append(empty("The rest is too long to show", h("code", `shiftboss diff ${task.alias}`)));
    shown = { version, text };
  }
  return { node, refresh };
}
