// Where the meters disagree with the model. Only the result of a measurement post can say.

import { el, fill, panel } from "../common/dom.js";
import { count, fixed } from "../common/format.js";
import { elementCell, isChosen } from "./limits-panel.js";
import { pager } from "./pager.js";

const MEASURES = {
  measured_vm_pu: "Voltage",
  measured_i_from_a: "Current, from end",
  measured_i_to_a: "Current, to end",
  measured_i_hv_a: "Current, high side",
  measured_i_lv_a: "Current, low side",
};
const HEADINGS = ["Meter", "Where", "Measured", "Model", "Correction", "Age"];

export function metersPanel(state) {
  const [table, note] = [el("table"), el("p.hint")];
  const pages = pager(5, render);
  const { node } = panel(
    "meters",
    "Where the model is off",
    [],
    el("div.scroll", {}, table),
    el("footer", {}, note, pages.node),
  );

  function row(error) {
    const digits = error.unit === "pu" ? 4 : 1;
    const shown = (value, sign = "") => `${d3.format(`${sign},.${digits}f`)(value)}\u00a0${error.unit}`;
    const cells = [shown(error.measured), shown(error.modelled), shown(error.correction, "+")];
    return el(
      "tr",
      { "aria-current": isChosen(state, error.element) },
      el("td", {}, MEASURES[error.field]),
      elementCell(state, error, error.field),
      [...cells, `${fixed(error.age_s, 0)}\u00a0s`].map((text) => el("td.number", {}, text)),
    );
  }

  function render() {
    const { errors } = state.model;
    node.hidden = !errors.length;
    if (node.hidden) return;
    const head = HEADINGS.map((text, column) => el(column > 1 ? "th.number" : "th", { scope: "col" }, text));
    fill(table, el("thead", {}, el("tr", {}, head)), el("tbody", {}, pages.slice(errors).map(row)));
    fill(
      note,
      `${count(errors.length, "meter")}, the largest error first. Every voltage and current of this result is the ` +
        "model's plus its correction, which is the error smoothed over the posts.",
    );
  }

  return { node, render };
}
