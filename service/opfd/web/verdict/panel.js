// States the answer in one sentence, followed by its main figures and the result's warnings.

import { el, fill, named } from "../common/dom.js";
import {
  NOTHING,
  capital,
  count,
  duration,
  fixed,
  isState,
  kindOf,
  limitName,
  onBusBase,
  percent,
  plusMinus,
  quantity,
  shareOfAvailable,
  voltageSpan,
} from "../common/format.js";
import { allowance, totalOf } from "../model/envelopes.js";
import { during, startOf } from "../model/horizon.js";
import { onPhase } from "../model/phases.js";
import { bankSteps } from "../tables/banks-panel.js";
import { switchingNeeded } from "../tables/switching-panel.js";
import { tapMoves } from "../tables/taps-panel.js";
import { uncheckedLimits } from "./doubts.js";
import { headlineOf } from "./headline.js";
import { horizonFigures, overTheHorizon } from "./horizon-totals.js";

const AT_EXPORT_LIMITS =
  "Voltages and flows, here and below, are with every device at its export limit. A limit that is marked may be " +
  "reached at another mix of powers.";

export function verdictPanel(state) {
  const [sentence, figures, warnings] = [
    el("div.sentence"),
    el("dl.figures"),
    el("ul.warnings", { "aria-label": "Warnings" }),
  ];
  const corner = el("p.hint");
  const notice = el("div", { role: "alert" });
  const parts = [notice, sentence, figures, corner, warnings];
  const node = el("section.card", { id: "verdict", "aria-label": "Verdict" }, parts);
  let [shown, shownDoubts] = [null, null];

  function render() {
    const { model, doubts } = state;
    const [[doubt], doubtsChanged] = [doubts, doubts !== shownDoubts];
    if (model === shown && !doubtsChanged) return;
    [shown, shownDoubts] = [model, doubts];
    const { result } = model;
    const headline = headlineOf(result);
    node.dataset.tone = (doubt ?? headline).tone;
    node.classList.toggle("outdated", Boolean(doubt));
    const rest = result
      ? [
          unserved(model),
          opening(model),
          tightest(model),
          model.hasEnvelopes && promise(model),
          tapMoves(model),
          bankSteps(model),
          switchingNeeded(model),
          uncheckedLimits(result),
        ]
      : "The network is stored, and no measurements have been posted to it.";
    const reasons = doubts.map(({ reason }) => reason).join(" ");
    if (doubtsChanged) fill(notice, doubt && el("div.sentence", {}, statement(doubt, reasons)));
    const lead = `The verdict of this result was: ${headline.words}. `;
    fill(sentence, doubt ? el("p", {}, lead, rest) : statement(headline, rest));
    fill(
      figures,
      result &&
        figuresOf(model).map(([label, value, remark]) =>
          el("div", {}, el("dt", {}, label), el("dd", {}, value ?? NOTHING, el("small", {}, remark))),
        ),
    );
    fill(corner, model.hasEnvelopes && model.hasFlow && AT_EXPORT_LIMITS);
    // For setpoints, the warning `infeasible` would only repeat the verdict's sentence.
    const isSaid = ({ code }) => code === "infeasible" && result.violations?.length && !model.hasEnvelopes;
    const notices = (result?.warnings ?? []).filter((notice) => !isSaid(notice));
    fill(
      warnings,
      notices.map(({ message }) => el("li", {}, message)),
    );
  }

  return { node, render };
}

function statement({ sign, words }, rest) {
  return [el("span.sign", { "aria-hidden": "true" }, sign), el("p", {}, el("strong", {}, `${words}.`), " ", rest)];
}

/** Returns a sentence on how much load is disconnected and when, with a trailing space for the next sentence. */
function unserved({ result, horizon }) {
  const affected = (horizon?.periods ?? [result]).filter((one) => one.unserved_kw > 0);
  if (!affected.length) return null;
  const most = d3.max(affected, (one) => one.unserved_kw);
  const amount = `${kilowatts(Math.max(most, 0.001))} of load`;
  if (!horizon) return `${amount} has no supply. `;
  const share = `${fixed(affected.length, 0)} of ${count(horizon.periods.length, "period")}`;
  const start = startOf(horizon, affected[0].period);
  return affected.length > 1
    ? `Up to ${amount} has no supply in ${share}, first from ${start}. `
    : `${amount} has no supply in ${share}, from ${start}. `;
}

/** Sums the power of PV, wind and generators. `available` is null if one of them has no upper limit. */
function generation({ devices }) {
  const units = devices.filter((device) => device.generates);
  const available = units.some((unit) => unit.available == null) ? null : d3.sum(units, (unit) => unit.available);
  return { units, available, delivered: d3.sum(units, (unit) => unit.p_kw) };
}

const kilowatts = (value) => quantity(value, "kW", 4);
const lacksBalance = ({ limits }) => limits[0]?.limit === "power_balance";

function opening(model) {
  if (isState(model.result)) return "This is the present state of the grid, in which nothing is optimised";
  if (!model.devices.length) return "There is no device to control";
  if (model.horizon) return overTheHorizon(model);
  return model.hasEnvelopes ? `Together the devices may ${allowance(totalOf(model.devices))}` : delivery(model);
}

function delivery(model) {
  const { units, available, delivered } = generation(model);
  if (!units.length) return "No generation is under control";
  if (available === 0) return "No generation is available";
  const verb = lacksBalance(model) ? "is set to" : "delivers";
  if (available == null) return `Generation ${verb} ${kilowatts(delivered)}`;
  const whole = kilowatts(delivered) === kilowatts(available);
  return `Generation ${verb} ${whole ? "all" : kilowatts(delivered)} of the ${kilowatts(available)} available`;
}

function promise({ result, devices, margin }) {
  if (!result.within_limits || !devices.length) return null;
  const loads = margin > 0 ? `, with each load within ${quantity(margin, "%")} of its value` : "";
  return ` Any mix of powers inside the envelopes keeps every limit${loads}.`;
}

/** Returns the end of the verdict's sentence, which names the worst violation or the costliest binding limit. */
function tightest({ result, ranked: limits, buses, busesWithoutFlow: without, hasEnvelopes, horizon }) {
  const [first] = limits;
  const when = first && during(horizon, first);
  const place = first && [kindOf(first.table, first.id), named(first.element ?? first), onPhase(first)];
  const base = first && onBusBase(first);
  const bound = first && quantity(first.bound, first.unit) + (base ? ` of its rated voltage, or ${base}` : "");
  if (first?.limit === "power_balance") {
    const lack = result.status === "infeasible" ? "no power flow exists" : "no power flow was found";
    const part = without && !horizon ? ` for ${fixed(without, 0)} of the ${count(buses.length, "bus", "buses")}` : "";
    return [`, but ${lack}${part}${when}: the power mismatch is largest at `, place, "."];
  }
  if (first?.state === "violated") {
    const none = horizon ? " No schedule keeps every limit." : " No setpoints keep every limit.";
    const isProven = result.status === "infeasible" && !isState(result);
    const least = isProven && (hasEnvelopes ? " Even zero output violates a limit." : none);
    const violated = limits.filter(({ state }) => state === "violated").length;
    if (first.limit === "energy_end") {
      const others = violated > 1 && ` That is the worst of ${count(violated, "limit")} that are violated.`;
      const short = ` ends with ${quantity(first.value, first.unit)}, short of the ${bound} that it should have.`;
      return [", but ", place, short, others, least];
    }
    const which = violated === 1 ? "one limit is violated:" : `${count(violated, "limit")} are violated; the worst is`;
    return [
      `, and ${which} the ${limitName(first.limit)} of `,
      place,
      `, at ${quantity(first.value, first.unit, 5)} against ${bound}${when && `,${when}`}.`,
      least,
    ];
  }
  if (first) {
    const does = hasEnvelopes ? "narrows the envelopes" : "costs";
    const margin = first.margin > 0 ? `, with a margin of ${quantity(first.margin, first.unit, 2)}` : "";
    const tail = ` (${bound}${margin})${when && `,${when}`}.`;
    return [`, and the grid limit that ${does} most is the ${limitName(first.limit)} of `, place, tail];
  }
  if (!result.within_limits) return ", and not every limit is kept.";
  if (isState(result)) return ".";
  if (hasEnvelopes && result.status !== "optimal") return ", which may be less than the grid allows.";
  if (hasEnvelopes) return result.binding ? ", and no limit of the grid narrows the envelopes." : ".";
  if (result.status !== "optimal") return ". These setpoints keep every limit, but are not the optimum.";
  return result.binding ? ", and no limit of the grid costs welfare." : ", within every limit.";
}

function deviceFigures(model) {
  const { devices, hasEnvelopes, exact } = model;
  const curtailed = devices.filter((device) => device.curtailed);
  const unused = [
    capital(model.unused),
    kilowatts(d3.sum(curtailed, (device) => device.curtailed_kw)),
    `at ${fixed(curtailed.length, 0)} of ${count(devices.length, "device")}`,
  ];
  if (hasEnvelopes) {
    const { export_kw, import_kw, exportText, importText } = totalOf(devices);
    const share = (kw, able) => exact && shareOfAvailable(kw, able);
    const [down, up] = [-1, 1].map((sign) =>
      d3.sum(devices, ({ range }) => range && Math.max(0, ...range.map((end) => sign * end))),
    );
    return [
      ["Export limits", exportText, share(export_kw, up)],
      (import_kw > 0 || down > 0) && ["Import limits", importText, share(import_kw, down)],
      exact && unused,
    ];
  }
  const { available, delivered } = generation(model);
  const share = shareOfAvailable(delivered, available);
  return [[lacksBalance(model) ? "Set to deliver" : "Delivered", kilowatts(delivered), share], unused];
}

function figuresOf(model) {
  const { result, hasEnvelopes, horizon } = model;
  const steps = d3.sum(result.runs ?? [], (run) => run.newton_steps);
  const loads = result.loads && ["Load", kilowatts(d3.sum(result.loads, (load) => load.p_kw)), "most likely total"];
  if (isState(result)) return [...deviceFigures(model), ...gridFigures(model), loads].filter(Boolean);
  const meaning = horizon ? "the mean over the periods" : "of these setpoints";
  return [
    ...(horizon ? horizonFigures(model) : [...deviceFigures(model), ...gridFigures(model), loads]),
    result.timing &&
      !hasEnvelopes && ["Welfare", fixed(result.welfare, Math.abs(result.welfare) < 100 ? 3 : 1), meaning],
    result.timing && ["Solve time", duration(result.timing.solve_ms), count(steps, "Newton step")],
  ].filter(Boolean);
}

function gridFigures(model) {
  const { buses, branches, result, busesWithoutFlow: without } = model;
  const [low, high] = d3.extent(result.nodes ?? buses, (row) => row.vm_pu);
  const skewed = d3.greatest(buses, (bus) => bus.unbalance_percent ?? undefined);
  const fullest = d3.greatest(
    branches.filter((branch) => branch.loading_percent != null),
    (branch) => branch.loading_percent,
  );
  const dead = buses.filter((bus) => bus.energised === false).length;
  const allowed = fullest?.loading_percent > 100.5 && fullest.mark !== "violated" && ", which the file allows";
  const absent = model.hasFlow ? "no branch has a rating" : result.buses ? "no power flow" : "not in this result";
  return [
    model.hasFlow
      ? [
          "Voltage",
          voltageSpan(low, high),
          count(buses.length, "bus", "buses") +
            (dead ? `, ${fixed(dead, 0)} de-energised` : "") +
            (without ? `, ${fixed(without, 0)} without a power flow` : ""),
        ]
      : ["Voltage", null, absent],
    skewed && ["Worst unbalance", `${fixed(skewed.unbalance_percent, 2)}%`, ["bus ", named(skewed)]],
    [
      "Highest loading",
      fullest && percent(fullest.loading_percent) + plusMinus(fullest.loading_std_percent, "%"),
      fullest ? [kindOf(fullest.table, fullest.id), named(fullest), onPhase(fullest), allowed] : absent,
    ],
  ];
}
