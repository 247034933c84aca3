// Manages the form with the options of a solve. A field is offered only for the formats in its `data-for`.

import { el, fill } from "../common/dom.js";
import { scriptsIn } from "./upload.js";

const BY_POWSYBL = ["cgmes", "psse", "ucte", "dgs", "xiidm"];

const form = document.getElementById("options");
const { master, control, taps, switches, goal, load_margin_percent: margin } = form.elements;
const fields = [...form.querySelectorAll("[data-for]")];
let [scripts, solveAgain] = [[], null];

/** Resets the form for a new file. Only the time limit is kept. */
export function resetOptions() {
  const { value } = form.elements.time_limit_s;
  form.reset();
  form.elements.time_limit_s.value = value;
  scripts = [];
  offerMasters();
  offerFor(null);
  offerMargin();
}

/** Offers the options for the format that a file seems to have, so that they are there even if the file is refused. */
export async function offerByContent(body, signal) {
  const [inZip, beginning] = [await scriptsIn(body), await body.slice(0, 20_000).text()];
  signal.throwIfAborted();
  scripts = inZip ?? [];
  offerMasters();
  if (beginning.includes("pandapower.auxiliary")) offerFor("pandapower");
  else if (inZip ? inZip.length : /^[ \t]*new\s.*circuit\./im.test(beginning)) offerFor("opendss");
}

/** Shows the fields for a format. `more` is "storage" for a grid that has storage devices and no horizon. */
export function offerFor(format, more) {
  const kind = BY_POWSYBL.includes(format) ? "powsybl" : format;
  for (const field of fields)
    field.hidden = !field.dataset.for.split(" ").some((one) => one === kind || one === more);
  if (scripts.length < 2) master.parentElement.hidden = true;
  taps.options[0].text = format === "opendss" ? "Settled" : "As in the file";
}

/** Shows the load margin for envelopes only. Otherwise the field is also disabled, so that it is not sent. */
function offerMargin() {
  margin.parentElement.hidden = margin.disabled = goal.value !== "envelopes";
}

export const offersMore = () => Boolean(goal.value) || fields.some((field) => !field.hidden);

/** Fills the list of possible master scripts. Those that a refusal names come first. */
export function offerMasters(refusal = "") {
  const group = (label, names) =>
    names.length > 0 &&
    el(
      "optgroup",
      { label },
      names.map((value) => el("option", { value, selected: value === master.value }, value)),
    );
  const isNamed = (script) => refusal.includes("could be") && refusal.includes(`'${script}'`);
  const [named, others] = [scripts.filter(isNamed), scripts.filter((script) => !isNamed(script))];
  fill(
    master,
    el("option", { value: "" }, named.length ? "Choose one…" : "Automatic"),
    group("Could be the master", named),
    group(named.length ? "Other scripts" : "Scripts", others),
  );
}

/** Returns the options as query parameters, without those left empty. */
export function chosenOptions() {
  return Object.fromEntries([...new FormData(form)].filter(([, value]) => value));
}

/** Moves the form into `parent`. `again` solves the page's file again; without it, the form is hidden. */
export function placeOptions(parent, again) {
  [solveAgain, form.hidden] = [again, !again];
  parent.append(form);
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  solveAgain();
});
goal.addEventListener("change", offerMargin);
for (const field of [control, master, taps, switches, goal])
  field.addEventListener("change", () => form.requestSubmit());
