// Downloads a table as CSV that is safe to open in a spreadsheet, by the same rules as the service's own CSV.

import { el } from "../common/dom.js";

const FORMULA = /^(\s*[=+\-@＝＋－＠]|\p{C})/u;

/** Formats a cell. Quotes keep text in one cell, and a leading apostrophe keeps it from running as a formula. */
function cell(value) {
  if (typeof value !== "string") return value ?? "";
  return `"${FORMULA.test(value) ? "'" : ""}${value.replaceAll('"', '""')}"`;
}

export function downloadCsv(filename, columns, rows) {
  const text = [columns.join(), ...rows.map((row) => row.map(cell).join()), ""].join("\r\n");
  const mark = /^\p{ASCII}*$/u.test(text) ? "" : "\ufeff"; // Excel reads UTF-8 only after a byte-order mark
  const href = URL.createObjectURL(new Blob([mark, text], { type: "text/csv" }));
  el("a", { href, download: filename }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
