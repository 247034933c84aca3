// Builds the parts that the tables share: headings, rows that choose an element, and a panel with pages.

import { button, el, fill, named, panel } from "../common/dom.js";
import { capital, fixed, kindOf, limitName } from "../common/format.js";
import { symbol } from "../drawing/legend.js";

/** Makes a column's heading of each label that is given. */
export const headings = (labels, spec = "th") => labels.map((label) => label && el(spec, { scope: "col" }, label));

/** Returns the children of a table with these headings and rows. */
export const headAndBody = (head, rows) => [el("thead", {}, el("tr", {}, head)), el("tbody", {}, rows)];

/** Makes a panel with a table of `pageSize` rows, and a note below it. Turning a page calls `render`. */
export function tablePanel(id, title, pageSize, render, tools = []) {
  const paged = pagedTable(pageSize, render);
  return { ...panel(id, title, tools, paged.parts), ...paged };
}

/** Makes the `parts` of such a table, for a place inside another panel. */
export function pagedTable(pageSize, render) {
  const [table, note, pages] = [el("table"), el("p.hint"), pager(pageSize, render)];
  const parts = [el("div.scroll", {}, table), el("footer", {}, note, pages.node)];
  const showRows = (head, items, rowOf) => fill(table, headAndBody(head, pages.slice(items).map(rowOf)));
  return { parts, table, note, showRows, turnTo: pages.turnTo };
}

/** Shows a long list a page at a time, so that a table of any length stays quick and short. */
function pager(size, render) {
  const node = el("div.pager");
  let page = 0;

  function turnTo(row) {
    page = Math.floor(row / size);
  }

  function turn(row) {
    turnTo(row);
    render();
  }

  function slice(rows) {
    const last = Math.max(0, Math.ceil(rows.length / size) - 1);
    page = Math.min(page, last);
    fill(node, pageControls(page * size, size, rows.length, turn));
    node.hidden = !last;
    return rows.slice(page * size, (page + 1) * size);
  }

  return { node, slice, turnTo };
}

/** Returns the range and the buttons of the page that begins at the row `first`. `turnTo` gets another first row. */
export function pageControls(first, size, total, turnTo) {
  // `disabled` would drop the focus.
  const turner = (label, row, possible) =>
    button(label, () => possible && turnTo(row), { "data-key": label, "aria-disabled": String(!possible) });
  const end = Math.min(total, first + size);
  return [
    el("span", {}, `${fixed(first + 1, 0)}–${fixed(end, 0)} of ${fixed(total, 0)}`),
    el("div.joined", {}, turner("Previous", Math.max(0, first - size), first > 0), turner("Next", end, end < total)),
  ];
}

/** Makes a link that chooses an element. `key` must differ from that of every other link in the table. */
export function elementLink(state, element, key = element.key, shown = element) {
  return button(named(shown), () => state.choose(element), { class: "link", "data-key": key, title: shown.id });
}

/** Makes the cell that names a limit, with the symbol of its state. */
export const limitCell = ({ state, limit }) =>
  el("td", {}, el("span.marked", {}, symbol(state), capital(limitName(limit))));

/** Makes a cell with a link that chooses a row's element. `aspect` tells that element's rows apart. */
export function elementCell(state, { table, id, element }, aspect) {
  const link = elementLink(state, element, `${table}/${id}/${aspect}`, element ?? { id });
  return el("td", {}, el("span.marked", {}, capital(kindOf(table, id)), link));
}

/** Makes the row of an element, which is marked while that element or its bus is chosen. */
export function elementRow({ chosen }, element, ...cells) {
  const isChosen = Boolean(chosen) && (element?.bus ?? element) === chosen;
  return el("tr", { "aria-current": isChosen && "true" }, cells);
}
