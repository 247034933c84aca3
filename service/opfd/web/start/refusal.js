// Shows why a request was refused, with each input error and the element that it concerns.

import { button, el, fill, name } from "../common/dom.js";
import { NOTHING } from "../common/format.js";
import { headAndBody, headings } from "../tables/table.js";

const OF_THE_FILE = [400, 413, 415, 422];

export function showRefusal(node, title, error, retry, chooseAgain) {
  const saysMore = ({ message, pointer, file, line }) =>
    message !== error.message || pointer || file || (line && !message.includes(`line ${line}`));
  const faults = (error.errors ?? []).filter(saysMore);
  const refused = OF_THE_FILE.includes(error.status);
  const head = headings(["Element", "Where", "What is wrong"]);
  fill(
    node,
    el("h2", { tabindex: -1 }, name(title), refused ? " was refused" : " cannot be shown"),
    el("p", {}, error.message),
    faults.length > 0 && el("table", {}, headAndBody(head, faults.map(row))),
    error.needsFile
      ? button("Choose it again", chooseAgain, { class: "primary" })
      : !refused && button("Try again", retry),
  );
}

function row({ id, pointer, file, line, message }) {
  const where = [file, line && `line ${line}`, pointer].filter(Boolean).join(", ");
  const cells = [id == null ? NOTHING : el("bdi", {}, id), where ? el("code", {}, where) : NOTHING, message];
  return el(
    "tr",
    {},
    cells.map((cell) => el("td", {}, cell)),
  );
}
