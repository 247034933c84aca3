// Lists the sites with their net power, envelopes, guarantees and maxima, and charts the chosen one over the horizon.

import { el, fill } from "../common/dom.js";
import { NOTHING, capital, count, fixed, limitName, quantity } from "../common/format.js";
import { causesAt, limitPhrase } from "../model/curtailment.js";
import { allowance, roundedDown } from "../model/envelopes.js";
import { gauge } from "../tables/gauge.js";
import { elementLink, headings, tablePanel } from "../tables/table.js";
import { caveat } from "../verdict/doubts.js";
import { siteChart } from "./day-chart.js";

const WAYS = ["export", "import"];
const NOT_STORED = " The guarantees and maxima at the time of this result are not stored.";

export function sitesPanel(state) {
  const { node, table, note, showRows, turnTo } = tablePanel("sites", "Sites", 8, render);
  const [warning, chart] = [el("p.hint"), siteChart(state)];
  table.parentNode.before(warning, chart.node);
  let followed;

  function row(site, columns) {
    const choose = elementLink(state, site);
    const cells = columns.map(({ key, spec, of }) => el(`td${spec}`, { "data-column": key }, of(site)));
    return el("tr", { "aria-current": site === state.site && "true" }, el("th", { scope: "row" }, choose), cells);
  }

  function render() {
    const { model, site } = state;
    node.hidden = !model.sites.length;
    if (node.hidden) return;
    if (site && site.key !== followed) turnTo(site.index);
    followed = site?.key;
    const columns = columnsOf(model);
    const head = columns.map(({ key, spec, label, unit }) =>
      el(`th${spec}`, { scope: "col", "data-column": key }, label, unit && el("small", {}, unit)),
    );
    fill(warning, model.result && caveat(state));
    showRows([headings(["Site"]), head], model.sites, (one) => row(one, columns));
    fill(
      note,
      `${count(model.sites.length, "site")}${model.horizon ? ", in the first period" : ""}. `,
      "A site's limits apply to the net power of its loads and devices.",
      !model.exact && NOT_STORED,
    );
    chart.render();
  }

  return { node, render };
}

/** Returns the columns that this result has something for. Each is {key, label, unit, spec, of}. */
function columnsOf({ sites, exact, hasEnvelopes }) {
  const number = (key, label, unit, of) => ({ key, label, unit, of, spec: ".number" });
  const kw = (value) => fixed(value, 2);
  const ofContract = (way, end) => (site) => kw(site.contract[`${way}_${end}_kw`][0]);
  const limits = (way) => [
    hasEnvelopes &&
      number(way, `${capital(way)} limit`, "kW", (site) => kw(site[`${way}_kw`] && roundedDown(site[`${way}_kw`], 2))),
    exact && number("guarantee", `Guaranteed ${way}`, "kW", ofContract(way, "min")),
    exact && number("maximum", `Maximum ${way}`, "kW", ofContract(way, "max")),
  ];
  return [
    !hasEnvelopes && sites[0].p_kw != null && { key: "net", label: "Net power", spec: "", of: netPower },
    ...WAYS.flatMap(limits),
    hasEnvelopes && { key: "bar", label: "From import to export", spec: "", of: envelopeBar },
    sites.some((site) => site.limits.length) && { key: "reached", label: "At its limit", spec: "", of: reached },
    sites.some((site) => causesAt(site).length) && { key: "cause", label: "Narrowed by", spec: "", of: causes },
  ].filter(Boolean);
}

const netPower = ({ p_kw }) => `${p_kw < 0 ? "exports" : "imports"} ${quantity(Math.abs(p_kw), "kW", 3)}`;

const causes = (site) => causesAt(site).map((one) => el("div", {}, `${capital(one.direction)}: `, limitPhrase(one)));

function reached({ limits }) {
  const names = limits.map(({ limit, state }) => limitName(limit) + (state === "violated" ? " violated" : ""));
  return capital(names.join(", ")) || NOTHING;
}

/** Draws an envelope as a bar between the site's maxima, with a mark at each guarantee. */
function envelopeBar(site) {
  if (site.export_kw == null) return NOTHING;
  const [most, least] = ["max", "min"].map((end) => WAYS.map((way) => site.contract?.[`${way}_${end}_kw`][0]));
  const [exports, imports] = WAYS.map((way, side) => most[side] ?? site[`${way}_kw`]);
  return gauge([-imports, exports], `May ${allowance(site)}`, [
    ["allowed", -site.import_kw, site.export_kw],
    least[0] > 0 && ["guarantee", least[0]],
    least[1] > 0 && ["guarantee", -least[1]],
    ["origin", 0],
  ]);
}
