// Shows how the method of multipliers converged, and the residuals of its answer.

import { el, fill, name, panel } from "../common/dom.js";
import { capital, count, isState, kindOf, significant, spaced } from "../common/format.js";
import { chartBox, drawAxes, padded, plotArea, shape, wholeTicks } from "../drawing/axes.js";
import { BLUE, INK, ORANGE } from "../drawing/canvas.js";
import { whyNoRecord } from "../model/grid.js";
import { headAndBody, headings } from "../tables/table.js";

const SERIES = [
  { field: "rho", label: "Penalty ρ (pu)", colour: INK, dash: "2 4", mark: d3.symbolSquare },
  {
    field: "multiplier_change",
    label: "Multiplier change (share)",
    colour: ORANGE,
    dash: "7 4",
    mark: d3.symbolTriangle,
  },
  { field: "residual", label: "Residual (pu)", colour: BLUE, dash: null, mark: d3.symbolCircle },
];
const MOST_MARKS = 60;
const MOST_RUNS = 8;

const powerOfTen = (value) =>
  `10${String(Math.round(Math.log10(value))).replace(/./g, (sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻")}`;

export function convergencePanel(state) {
  const [box, note] = [chartBox(render), el("p.hint")];
  const { node, explain } = panel(
    "convergence",
    "Convergence",
    [],
    box,
    el("ul.legend", {}, SERIES.map(seriesKey)),
    note,
  );

  function render() {
    const { result } = state.model;
    const whyEmpty = isState(result) ? "Nothing was optimised." : "The solve made no multiplier update.";
    if (explain(whyNoRecord(state.model) ?? (!result.history.length && whyEmpty))) return;
    draw(box, result.history);
    const runs = runsOf(result);
    const zeros = result.history.some((row) => SERIES.some(({ field }) => row[field] === 0));
    fill(
      note,
      `${result.runs.length === 1 ? "Run" : "Runs"}: ${runs.join(result.runs.length > MOST_RUNS ? ", " : ", then ")}.`,
      zeros && " Exact zeros are left out.",
    );
  }

  return { node, render };
}

/** Describes the solver's runs. If there are many, as after a tap search, runs of one kind are counted together. */
function runsOf({ runs }) {
  const alike = (run, index) => (runs.length > MOST_RUNS ? `${run.purpose} ${run.stop}` : index);
  return d3.groups(runs, alike).map(([, group]) => {
    const [{ purpose, stop }, steps] = [group[0], d3.sum(group, (run) => run.newton_steps)];
    const times = runs.length > MOST_RUNS ? `${group.length} ` : "";
    return `${times}${spaced(purpose)} (${spaced(stop)}, ${count(steps, "Newton step")})`;
  });
}

function drawSeries(group, { colour, dash, mark }, points, marked) {
  shape(group, "path", {
    d: d3.line().defined(Boolean)(points),
    fill: "none",
    stroke: colour,
    "stroke-width": 1.75,
    "stroke-dasharray": dash,
  });
  return marked.map(
    (at) => at && shape(group, "path", { d: d3.symbol(mark, 42)(), fill: colour, transform: `translate(${at})` }),
  );
}

function seriesKey(series) {
  const svg = d3.create("svg").attr("width", 34).attr("height", 14).attr("aria-hidden", "true");
  drawSeries(
    svg,
    series,
    [
      [0, 7],
      [34, 7],
    ],
    [[17, 7]],
  );
  return el("li", {}, svg.node(), series.label);
}

function draw(box, history) {
  const values = history.flatMap((row) => SERIES.map(({ field }) => row[field])).filter((value) => value > 0);
  const [least, most] = d3.extent(values, (value) => Math.log10(value));
  const [low, high] = [Math.floor(least - 0.2), Math.ceil(most + 0.2)];
  const every = Math.ceil((high - low) / 7);
  const ticks = d3.range(Math.ceil(low / every) * every, high + 1, every).map((exponent) => 10 ** exponent);
  const [across, up] = plotArea(box);
  const x = d3.scaleLinear(
    padded(
      d3.extent(history, (row) => row.iteration),
      0.03,
      0.15,
    ),
    across,
  );
  const y = d3.scaleLog([10 ** low, 10 ** high], up);
  const [, plot] = drawAxes(
    box,
    `The residual is ${significant(history.at(-1).residual)} pu after ${count(history.length, "iteration")}`,
    { scale: x, label: "Iteration (multiplier update)", ...wholeTicks(x) },
    { scale: y, label: "Value (log scale)", ticks, format: powerOfTen },
  );
  for (const series of SERIES) {
    const points = history.map((row) => (row[series.field] > 0 ? [x(row.iteration), y(row[series.field])] : null));
    const marks = drawSeries(
      plot.append("g").attr("class", series.field),
      series,
      points,
      points.length > MOST_MARKS ? [] : points,
    );
    marks.forEach((mark, row) =>
      mark?.append("title").text(`${series.label}: ${significant(history[row][series.field])}`),
    );
  }
}

export function residualsPanel(state) {
  const table = el("table");
  const head = [headings(["Condition"]), headings(["Worst"], "th.number"), headings(["Unit", "Where"])];
  const { node, explain } = panel("residuals", "Residuals", [], el("div.scroll", {}, table));

  function row([group, { value, unit, table, id }]) {
    const where = id != null && [capital(kindOf(table, id)), name(id)];
    const cells = [
      el("td.number", {}, significant(value, 2)),
      el("td", { title: unit }, unit.split(" of ")[0]),
      el("td", {}, where),
    ];
    return el("tr", {}, el("td", {}, capital(spaced(group))), cells);
  }

  function render() {
    const { result } = state.model;
    if (!explain(whyNoRecord(state.model))) fill(table, headAndBody(head, Object.entries(result.residuals).map(row)));
  }

  return { node, render };
}
