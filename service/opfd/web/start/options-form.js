// Builds the form with the options of a solve, and offers each option only for the grids that it applies to.

import { FOLDS, OPTIONS } from "../api/options.js";
import { el, fill, valuesOf } from "../common/dom.js";
import { scriptsIn } from "./upload.js";

const form = document.getElementById("options");
const fields = new Map(OPTIONS.map((option) => [option, fieldOf(option)]));
const fieldsIn = (fold) => OPTIONS.filter((option) => option.fold === fold).map((option) => fields.get(option));
const more = el(
  "details",
  {},
  el("summary", {}, "More options"),
  FOLDS.map((fold) => el("fieldset", {}, el("legend", {}, fold), fieldsIn(fold))),
);
fill(form, fieldsIn(undefined), el("button", {}, "Solve again"), more);

let grid = {}; // what is known of the open file: its `format`, `scripts`, `description` and `result`
let solveAgain = null;

function fieldOf({ name, label, hint, choices, type = "number", unit, min, max, empty }) {
  const input = choices
    ? el("select", { name, change: () => form.requestSubmit() }, Object.entries(choices).map(choiceOf))
    : el("input", { name, type, min, max, step: "any", placeholder: empty });
  input.addEventListener("input", () => offerFor());
  return el("label", { title: hint }, label, " ", input, unit && ` ${unit}`);
}

function choiceOf([value, label]) {
  return el("option", { value }, label);
}

/** Gives the form to a new file, which `again` solves, with these options. Of the old, only the time limit is kept. */
export function resetOptions(given, again) {
  solveAgain = again;
  const options = { time_limit_s: form.elements.time_limit_s.value, ...given };
  form.reset();
  grid = {};
  offerMasters("", options.master);
  for (const { name } of OPTIONS) if (options[name]) form.elements[name].value = options[name];
  more.open = OPTIONS.some(({ name, fold }) => fold && options[name]);
  offerFor();
}

/** Offers the options for the format that a file seems to have, so that they are there even if the file is refused. */
export async function offerByContent(body, signal) {
  const [scripts, beginning] = [await scriptsIn(body), await body.slice(0, 20_000).text()];
  signal.throwIfAborted();
  const isScript = scripts ? scripts.length : /^[ \t]*new\s.*circuit\./im.test(beginning);
  const format = beginning.includes("pandapower.auxiliary") ? "pandapower" : isScript ? "opendss" : grid.format;
  offerFor({ format, scripts });
  offerMasters();
}

/** Adds to what is known of the file, and shows the fields that apply. A hidden field is disabled, and so not sent. */
export function offerFor(known) {
  Object.assign(grid, known);
  const values = Object.fromEntries(OPTIONS.map(({ name }) => [name, form.elements[name].value]));
  for (const [{ name, formats, unless, when }, field] of fields) {
    const isForFormat = formats ? formats.includes(grid.format) : !unless?.includes(grid.format);
    // An option that has been set stays within reach, since it may be why the file is refused.
    const applies = (isForFormat || form.elements[name].selectedIndex > 0) && (!when || when(values, grid));
    field.hidden = form.elements[name].disabled = !applies;
  }
  form.elements.taps.options[0].text = grid.format === "opendss" ? "Settled" : "As in the file";
}

/** Fills the list of possible master scripts. Those that a refusal names come first. */
export function offerMasters(refusal = "", chosen = form.elements.master.value) {
  const group = (label, names) =>
    names.length > 0 &&
    el(
      "optgroup",
      { label },
      names.map((value) => el("option", { value, selected: value === chosen }, value)),
    );
  const scripts = grid.scripts ?? (chosen ? [chosen] : []);
  const isNamed = (script) => refusal.includes("could be") && refusal.includes(`'${script}'`);
  const [named, others] = [scripts.filter(isNamed), scripts.filter((script) => !isNamed(script))];
  fill(
    form.elements.master,
    el("option", { value: "" }, named.length ? "Choose one…" : "Automatic"),
    group("Could be the master", named),
    group(named.length ? "Other scripts" : "Scripts", others),
  );
}

/** Returns the options as query parameters, without those left empty. */
export const chosenOptions = () => valuesOf(form);

/** Moves the form into `parent`. It is hidden unless the page has a file that can be solved `again`. */
export function placeOptions(parent, again) {
  form.hidden = !again;
  if (form.parentElement !== parent) parent.append(form); // moving it would drop the focus
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  solveAgain();
});
form.addEventListener("invalid", ({ target }) => (more.open ||= more.contains(target)), true);
