// Charts the chosen site's envelope over the horizon, between its guarantees and its maxima.

import { el, facts, fill, named } from "../common/dom.js";
import { quantity } from "../common/format.js";
import { chartBox } from "../drawing/axes.js";
import { periodKeys } from "../drawing/pointer-and-keys.js";
import { allowance } from "../model/envelopes.js";
import { drawSteps, seriesKey } from "../schedule/time-plot.js";

export function siteChart(state) {
  const [heading, legend, readout] = [el("h4"), el("ul.legend"), el("div.readout", { "aria-live": "polite" })];
  const box = chartBox(render);
  const keydown = periodKeys((steps) => point(period + steps));
  const attributes = { tabindex: 0, role: "group", "aria-label": "← and → step through the site's periods", keydown };
  const node = el("figure.over-time", attributes, heading, box, legend, readout);
  let [frame, period] = [null, 0];

  box.addEventListener("pointermove", (event) => {
    point(d3.bisector((one) => one.to).left(state.model.horizon.periods, frame.x.invert(d3.pointer(event, box)[0])));
  });

  function point(at) {
    const { horizon } = state.model;
    period = Math.max(0, Math.min(horizon.periods.length - 1, at));
    const [left, right] = [horizon.periods[period].from, horizon.periods[period].to].map(frame.x);
    frame.plot.select(".cursor").attr("x", left).attr("width", Math.max(1.5, right - left));
    fill(readout, periodFacts(horizon, state.site, period));
  }

  function render() {
    const { model, site } = state;
    node.hidden = !(model.horizon && site?.schedule);
    if (node.hidden) return;
    const series = seriesOf(site);
    fill(heading, "Envelope of the site ", named(site));
    fill(legend, [...new Map(series.map((one) => [one.label, one])).values()].map(seriesKey));
    const chart = { title: "The envelope of the chosen site", label: "Export (kW)", series, domain: [0] };
    frame = drawSteps(box, model.horizon, chart);
    point(period);
  }

  return { node, render };
}

/** Returns the series to draw, with import below zero. */
function seriesOf({ schedule, contract }) {
  const negated = (values) => values.map((kw) => kw && -kw);
  const bothWays = (label, style, end) => [
    { label, style, values: contract?.[`export_${end}_kw`] ?? [] },
    { label, style, values: negated(contract?.[`import_${end}_kw`] ?? []) },
  ];
  const limits = [...bothWays("Guarantee", "ink", "min"), ...bothWays("Maximum", "second dashed", "max")];
  const label = "Envelope, from import to export";
  return [
    { label, style: "given", values: schedule.export_kw, base: negated(schedule.import_kw) },
    ...limits.filter(({ values }) => values.some(Boolean)),
  ];
}

function periodFacts({ periods, timeAt }, { schedule, contract }, index) {
  const { from, to, within_limits } = periods[index];
  const bothWays = (end) =>
    ["export", "import"]
      .map((way) => [way, quantity(contract?.[`${way}_${end}_kw`][index], "kW")])
      .flatMap(([way, kw]) => (kw ? `${way} ${kw}` : []))
      .join(", ");
  const span = el("b", {}, `Period ${index}, ${timeAt(from)} to ${timeAt(to)}`);
  return [
    el("p.subject", {}, span, !within_limits && ": a limit is violated"),
    facts([
      ["May", allowance({ export_kw: schedule.export_kw[index], import_kw: schedule.import_kw[index] })],
      ["Guarantee", bothWays("min")],
      ["Maximum", bothWays("max")],
    ]),
  ];
}
