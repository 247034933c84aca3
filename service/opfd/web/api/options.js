// Lists the options of a solve, for the form, the requests and the wording of refusals. A new option needs one row.
//
// - `choices` are the values and their labels, of which the first is chosen at first. The value "" is not sent.
// - `unit`, `min` and `max` describe a number, and text has the `type` "text". `empty` is what an empty field means.
// - `formats` lists the formats that the option is for, and `unless` those that it is not for.
// - `when` gets the form's values and the `grid`, which is {format, scripts, description, result} as far as known.
// - `reads` marks the options that say how to read the file, which /v1/describe takes too.
// - `fold` names the group of an option that is folded away.

export const FOLDS = ["File", "Uncertainty", "Solver"];

const BY_POWSYBL = ["cgmes", "psse", "ucte", "dgs", "xiidm"];
const UNSENT = ["auto", "file", "held", "ignored", "setpoints", "bus"]; // what the service calls the choices with ""

const hasShapes = (values) => values.shapes;
const hasStorageWithoutHorizon = (_, { description, result }) =>
  !result?.periods && description?.devices.some((device) => device.capacity_kwh);

// prettier-ignore
export const OPTIONS = [
  { name: "master", label: "Master", reads: true, choices: { "": "Automatic" },
    when: (_, { scripts }) => scripts?.length > 1 },
  { name: "v_min_pu", label: "Lowest voltage", reads: true, unit: "pu", min: 0, max: 2, empty: "file's" },
  { name: "v_max_pu", label: "Highest voltage", reads: true, unit: "pu", min: 0, max: 10, empty: "file's" },
  { name: "band", label: "Band applies", reads: true, unless: ["opendss"],
    choices: { replaced: "Everywhere", file: "Where the file has none" },
    when: (values) => values.v_min_pu || values.v_max_pu },
  { name: "taps", label: "Taps", reads: true, unless: ["matpower"],
    choices: { "": "As in the file", held: "Held", optimised: "Optimised", scheduled: "Scheduled by period" } },
  { name: "switches", label: "Switches", reads: true,
    choices: { "": "As in the file", held: "Held", optimised: "Optimised" } },
  { name: "controls", label: "Local controls", reads: true, formats: ["pandapower", "opendss"],
    choices: { "": "Held", followed: "Followed" } },
  { name: "control", label: "Static generators", reads: true, formats: ["pandapower", "opendss", ...BY_POWSYBL],
    choices: { "": "As in the file", sgens: "Controlled" } },
  { name: "storage", label: "Storage", reads: true, formats: ["opendss"],
    choices: { "": "At its present power", devices: "Controlled" } },
  { name: "shapes", label: "Shapes", reads: true, formats: ["opendss"],
    hint: "Plans a horizon from the script's load shapes.",
    choices: { "": "Ignored", daily: "Daily", yearly: "Yearly", duty: "Duty" } },
  { name: "start_h", label: "First hour", reads: true, min: 0, max: 1e6, empty: "0", when: hasShapes },
  { name: "start_time", label: "Start time", reads: true, type: "text", empty: "none", when: hasShapes,
    hint: "The date and time of the first period with the zone of the shapes, such as 2027-06-21T06:00+02:00." },
  { name: "step_s", label: "Period length", reads: true, unit: "s", min: 1, max: 604800, empty: "3600",
    when: hasShapes },
  { name: "periods", label: "Periods", reads: true, min: 1, empty: "a day", when: hasShapes },
  { name: "goal", label: "Goal", choices: { "": "Setpoints", envelopes: "Envelopes", state: "Present state" } },
  { name: "load_margin_percent", label: "Load margin", unit: "%", min: 0, max: 100, empty: "0",
    hint: "The envelopes hold with each load anywhere within this much of its value.",
    when: (values) => values.goal === "envelopes" },
  { name: "valid_for_s", label: "Valid for", unit: "s", min: 0.001, max: 86400, empty: "default",
    hint: "No battery gets a setpoint that would empty or overfill it within this time.",
    when: (values, grid) => values.valid_for_s || hasStorageWithoutHorizon(values, grid) },
  { name: "time_limit_s", label: "Time limit", unit: "s", min: 0.000001, max: 3600, empty: "30" },

  { fold: "File", name: "format", label: "Read as", reads: true,
    choices: { "": "Detected", snapshot: "Snapshot", matpower: "MATPOWER", pandapower: "pandapower",
      opendss: "OpenDSS", cgmes: "CGMES", psse: "PSS/E", ucte: "UCTE-DEF", dgs: "DGS", xiidm: "XIIDM" } },

  { fold: "Uncertainty", name: "load_std_percent", label: "Load deviation", unit: "%", min: 0, max: 1000, empty: "0",
    hint: "The standard deviation of every load that has none of its own." },
  { fold: "Uncertainty", name: "drift_percent", label: "Drift", unit: "%", min: 0, max: 1000, empty: "0",
    hint: "How far each load may move while the setpoints are in force, as a standard deviation." },
  { fold: "Uncertainty", name: "confidence_percent", label: "Confidence", unit: "%", min: 50, max: 99.9999, empty: "95",
    hint: "The probability with which each limit must hold." },

  { fold: "Solver", name: "tolerance", label: "Tolerance", min: 1e-10, max: 0.01, empty: "1e-6" },
  { fold: "Solver", name: "max_iterations", label: "Iteration limit", min: 1, max: 10000, empty: "100" },
  { fold: "Solver", name: "rho_initial", label: "Initial penalty", min: 0.001, max: 1e12, empty: "100" },
  { fold: "Solver", name: "rho_growth", label: "Penalty growth", min: 1, max: 1e6, empty: "10" },
  { fold: "Solver", name: "multiplier_bound", label: "Multiplier bound", min: 0, max: 1e15, empty: "1e8" },
  { fold: "Solver", name: "multiplier_tolerance", label: "Multiplier threshold", min: 0, max: 1e6, empty: "1e-12" },
  { fold: "Solver", name: "formulation", label: "Formulation", unless: ["opendss"],
    choices: { "": "Bus", line_end: "Line ends (slow)" } },
];

export const optionNamed = (name) => OPTIONS.find((option) => option.name === name);

/** Returns an option's value as the form shows it, or undefined if the option has no such choice. */
export function valueLabel({ name, choices, unit, empty }, value) {
  if (!choices) return value ? [value, unit].filter(Boolean).join("\u00a0") : empty;
  if (Object.hasOwn(choices, value)) return choices[value];
  if (name === "master" && value) return value;
  return !value || UNSENT.includes(value) ? choices[""] : undefined;
}
