// Reads a list that the API gives in pages, newest first.

import { get } from "./api.js";
import { h, markStale } from "./dom.js";

const PAGE_SIZE = 50;

// Makes the reader of the list `name`, such as "plans". `read` resolves to the items of every page
// that the person has asked for, and `button` asks for one more page.
export function pagedList(name) {
  let pages = 1;

  function onclick() {
    pages += 1;
    markStale();
  }

  const button = h("button", { type: "button", hidden: true, onclick }, `Show older ${name}`);

  async function read() {
    const items = [];
    let cursor = "";
    for (let page = 0; page < pages && cursor !== null; page++) {
      const answer = await get(name, { limit: PAGE_SIZE, cursor });
      items.push(...answer[name]);
      cursor = answer.next_cursor;
    }
    button.hidden = cursor === null;
    return items;
  }

  return { read, button };
}
