// Charts the chosen site's envelope over the horizon, between its guarantees and its maxima.

import { el, facts, fill, named } from "../common/dom.js";
import { quantity } from "../common/format.js";
import { chartBox } from "../drawing/axes.js";
import { periodKeys } from "../drawing/pointer-and-keys.js";
import { allowance } from "../model/envelopes.js";
import {
  drawSteps,
  envelopeSeries,
  markPeriod,
  negated,
  periodAt,
  periodHeading,
  seriesKeys,
} from "../schedule/time-plot.js";

export function siteChart(state) {
  const [heading, legend, readout] = [el("h4"), el("ul.legend"), el("div.readout", { "aria-live": "polite" })];
  const box = chartBox(render);
  const keydown = periodKeys((steps) => point(period + steps));
  const attributes = { tabindex: 0, role: "group", "aria-label": "← and → step through the site's periods", keydown };
  const node = el("figure.over-time", attributes, heading, box, legend, readout);
  let [frame, period] = [null, 0];

  box.addEventListener("pointermove", (event) =>
    point(periodAt(state.model.horizon, frame, d3.pointer(event, box)[0])),
  );

  function point(at) {
    const { horizon } = state.model;
    period = Math.max(0, Math.min(horizon.periods.length - 1, at));
    markPeriod(frame, horizon.periods[period]);
    fill(readout, periodFacts(horizon, state.site, period));
  }

  function render() {
    const { model, site } = state;
    node.hidden = !(model.horizon && site?.schedule);
    if (node.hidden) return;
    const series = seriesOf(site);
    fill(heading, "Envelope of the site ", named(site));
    fill(legend, seriesKeys(series));
    const chart = { title: "The envelope of the chosen site", label: "Export (kW)", series, domain: [0] };
    frame = drawSteps(box, model.horizon, chart);
    point(period);
  }

  return { node, render };
}

/** Returns the series to draw, with import below zero. */
function seriesOf({ schedule, contract }) {
  const bothWays = (label, style, end) => [
    { label, style, values: contract?.[`export_${end}_kw`] ?? [] },
    { label, style, values: negated(contract?.[`import_${end}_kw`] ?? []) },
  ];
  const limits = [...bothWays("Guarantee", "ink", "min"), ...bothWays("Maximum", "second dashed", "max")];
  const envelope = envelopeSeries(schedule.export_kw, schedule.import_kw);
  return [envelope, ...limits.filter(({ values }) => values.some(Boolean))];
}

function periodFacts(horizon, { schedule, contract }, index) {
  const bothWays = (end) =>
    ["export", "import"]
      .map((way) => [way, quantity(contract?.[`${way}_${end}_kw`][index], "kW")])
      .flatMap(([way, kw]) => (kw ? `${way} ${kw}` : []))
      .join(", ");
  return [
    periodHeading(horizon, index),
    facts([
      ["May", allowance({ export_kw: schedule.export_kw[index], import_kw: schedule.import_kw[index] })],
      ["Guarantee", bothWays("min")],
      ["Maximum", bothWays("max")],
    ]),
  ];
}
