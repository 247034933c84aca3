// Lists the meters that disagree with the model. Only the result of a measurement post has them.

import { el, fill } from "../common/dom.js";
import { NOTHING, count, fixed } from "../common/format.js";
import { phasesAt } from "../model/phases.js";
import { elementCell, elementRow, headings, tablePanel } from "./table.js";

const MEASURES = {
  measured_vm_pu: "Voltage",
  measured_i_from_a: "Current, from end",
  measured_i_to_a: "Current, to end",
  measured_i_hv_a: "Current, high side",
  measured_i_lv_a: "Current, low side",
};

export function metersPanel(state) {
  const { node, note, showRows } = tablePanel("meters", "Where the model is off", 5, render);

  function row(error, byPhase) {
    const digits = error.unit === "pu" ? 4 : 1;
    const shown = (value, sign = "") => `${d3.format(`${sign},.${digits}f`)(value)}\u00a0${error.unit}`;
    const cells = [shown(error.measured), shown(error.modelled), shown(error.correction, "+")];
    return elementRow(
      state,
      error.element,
      el("td", {}, MEASURES[error.field]),
      elementCell(state, error, `${error.field}/${error.phase}`),
      byPhase && el("td", {}, error.phase ? phasesAt(error.element, error.phase) : NOTHING),
      [...cells, `${fixed(error.age_s, 0)}\u00a0s`].map((text) => el("td.number", {}, text)),
    );
  }

  function render() {
    const { errors } = state.model;
    node.hidden = !errors.length;
    if (node.hidden) return;
    const byPhase = errors.some((error) => error.phase);
    const head = [
      headings(["Meter", "Where", byPhase && "Phase"]),
      headings(["Measured", "Model", "Correction", "Age"], "th.number"),
    ];
    showRows(head, errors, (error) => row(error, byPhase));
    fill(
      note,
      `${count(errors.length, "meter")}, the largest error first. Every voltage and current of this result is the ` +
        "model's plus its correction, which is the error smoothed over the posts.",
    );
  }

  return { node, render };
}
