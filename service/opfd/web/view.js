// Shows one result, on the page and in the report. It keeps track of what is chosen, and each panel draws itself.

import { el, fill, name } from "./common/dom.js";
import { count, moment } from "./common/format.js";
import { convergencePanel, residualsPanel } from "./convergence/panels.js";
import { capabilityPanel } from "./devices/capability-panel.js";
import { setpointsPanel } from "./devices/setpoints-panel.js";
import { mapPanel } from "./map/panel.js";
import { buildModel } from "./model/grid.js";
import { siteOf } from "./model/sites.js";
import { profilePanel } from "./profile/panel.js";
import { schedulePanel } from "./schedule/panel.js";
import { sitesPanel } from "./sites/panel.js";
import { banksPanel } from "./tables/banks-panel.js";
import { switchingPanel } from "./tables/switching-panel.js";
import { limitsPanel } from "./tables/limits-panel.js";
import { metersPanel } from "./tables/meters-panel.js";
import { tapsPanel } from "./tables/taps-panel.js";
import { doubtsAbout, labelsOf } from "./verdict/doubts.js";
import { hasExpired } from "./verdict/headline.js";
import { verdictPanel } from "./verdict/panel.js";

const PANELS = [
  verdictPanel,
  schedulePanel,
  mapPanel,
  profilePanel,
  limitsPanel,
  metersPanel,
  setpointsPanel,
  capabilityPanel,
  sitesPanel,
  tapsPanel,
  banksPanel,
  switchingPanel,
  convergencePanel,
  residualsPanel,
];
const FORMATS = {
  snapshot: "Snapshot",
  matpower: "MATPOWER case",
  pandapower: "pandapower file",
  opendss: "OpenDSS feeder",
  cgmes: "CGMES model",
  psse: "PSS/E case",
  ucte: "UCTE-DEF file",
  dgs: "PowerFactory DGS file",
  xiidm: "XIIDM file",
};

const unusedBy = ({ schedule, curtailed_kw }) => (schedule ? d3.sum(schedule.curtailed_kw) : (curtailed_kw ?? 0));

/** Fills `root`, and returns the functions `show` and `review`. */
export function createView(root, ...extras) {
  const state = { model: null, chosen: null, device: null, site: null, expired: false, doubts: [], choose };
  const panels = PANELS.map((make) => make(state));
  const render = () => panels.forEach((panel) => panel.render());
  let title;
  const [heading, about] = [el("h2", { tabindex: -1 }), el("p.hint")];
  fill(
    root,
    el("div.title", {}, heading, about),
    extras,
    el(
      "div.panels",
      {},
      panels.map(({ node }) => node),
    ),
  );

  /** Chooses an element. Choosing a device also chooses its bus, and choosing a bus also chooses its first device. */
  function choose(element) {
    state.chosen = element?.bus ?? (["devices", "sites"].includes(element?.table) ? null : element);
    const device = element?.table === "devices" ? element : element?.units?.find((unit) => unit.table === "devices");
    state.device = device ?? state.device;
    state.site = siteOf(element, device) ?? state.site;
    render();
  }

  /**
   * Says in the panels and the tab's title whether the result still holds. `standing` is as for `doubtsAbout`, and its
   * `newest` is a result that has not been drawn, and that the title describes instead.
   */
  function review(standing = {}, isNew = false) {
    const [{ result }, { now, newest }] = [state.model, standing];
    const doubts = doubtsAbout(result, standing);
    const haveChanged = JSON.stringify(doubts) !== JSON.stringify(state.doubts);
    if (haveChanged) state.doubts = doubts;
    state.expired = hasExpired(result, now);
    if (haveChanged || isNew) render();
    const titled = newest ?? result;
    const text = [...labelsOf(titled, doubtsAbout(titled, standing), now), title, "opfd"].join(" · ");
    if (document.title !== text) document.title = text;
  }

  /** Shows {title, description, result, exact, margin}, and keeps what is chosen. `standing` goes to `review`. */
  function show(subject, standing) {
    const model = buildModel(subject);
    const { description, result } = subject;
    title = subject.title ?? result?.network_id ?? description?.network_id ?? "Unnamed grid";
    fill(heading, name(title));
    const parts = [
      description &&
        `${FORMATS[description.format] ?? description.format} of ${count(model.buses.length, "bus", "buses")}`,
      model.byPhase && "Phase by phase",
      model.horizon && count(model.horizon.periods.length, "period"),
      result?.timestamp && moment(result.timestamp),
      result && `Result\u00a0${result.id}`,
    ];
    fill(about, parts.filter(Boolean).join(" · "));

    root.classList.toggle("by-phase", model.byPhase);
    root.classList.toggle("scheduled", Boolean(model.horizon));
    state.model = model;
    state.chosen = model.byKey.get(state.chosen?.key);
    state.device = model.byKey.get(state.device?.key) ?? d3.greatest(model.devices, unusedBy);
    state.site = model.byKey.get(state.site?.key) ?? state.device?.site ?? model.sites[0];
    review(standing, true);
  }

  return { show, review };
}
