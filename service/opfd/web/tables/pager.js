// Shows a long list a page at a time, so that a table of any length stays quick and short.

import { button, el, fill } from "../common/dom.js";
import { fixed } from "../common/format.js";

export function pager(size, render) {
  const node = el("div.pager");
  let page = 0;

  function turner(label, by, possible) {
    const turn = () => {
      if (!possible) return;
      page += by;
      render();
    };
    return button(label, turn, { "data-key": label, "aria-disabled": String(!possible) }); // `disabled` would drop the focus
  }

  function slice(rows) {
    const last = Math.max(0, Math.ceil(rows.length / size) - 1);
    page = Math.min(page, last);
    const [first, end] = [page * size, Math.min(rows.length, (page + 1) * size)];
    const range = el("span", {}, `${fixed(first + 1, 0)}–${fixed(end, 0)} of ${fixed(rows.length, 0)}`);
    fill(node, range, el("div.joined", {}, turner("Previous", -1, page > 0), turner("Next", 1, page < last)));
    node.hidden = !last;
    return rows.slice(first, end);
  }

  return { node, slice, turnTo: (row) => (page = Math.floor(row / size)) };
}
