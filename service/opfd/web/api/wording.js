// Rewords the service's messages, which speak of HTTP and its parameters, in terms of the page's own controls.

import { OPTIONS, optionNamed, valueLabel } from "./options.js";

const NAME = `(?:${OPTIONS.map(({ name }) => name).join("|")})\\b`;
const NAMES = `${NAME}(?:(?:, | and | or )${NAME})*`;

const control = (name) => `“${optionNamed(name).label}”`;
const controls = (names) => names.replace(new RegExp(`\\b${NAME}`, "g"), control);

function choice(written, name, value) {
  const label = valueLabel(optionNamed(name), value);
  return label ? `“${optionNamed(name).label}: ${label}”` : written;
}

// A name alone is replaced only in these phrases, because a snapshot has fields with the same names as options.
const REWORDINGS = [
  [/ (?:With curl, send|Send it with `curl|Send the whole file, with `curl)[^@]*@FILE`?\./g, ""],
  [/, as `curl -d` leaves a file/g, ""],
  [/Send the content of a snapshot, or of another/g, "Open a snapshot, or a file in another"],
  [/; send the whole file/g, "; open the whole file"],
  [/Store it with PUT first\./g, "It has been deleted, or was never stored."],
  [/, and POST needs a read-write key/g, ", and solving needs a read-write key"],
  [/\/v1\/solve works without the database/g, "Files can still be solved"],
  [/^The query has/g, "The options have"],
  [new RegExp(`(?:The query parameter|the options?) (${NAMES})`, "g"), (_, names) => controls(names)],
  [
    new RegExp(`(\\bSet|\\buse|It should (?:be above|come with)) (${NAMES})(?!=)`, "g"),
    (_, verb, names) => `${verb} ${controls(names)}`,
  ],
  [new RegExp(`^${NAME}(?= needs| is for| has no effect)`, "g"), control],
  [new RegExp(`\\b(${NAME})=([a-z_]+)\\b`, "g"), choice],
];

/** Returns a message of the service in the page's words. What it quotes, such as an element's id, is left alone. */
export function inPageWords(message) {
  const reworded = (text) => REWORDINGS.reduce((done, [pattern, words]) => done.replace(pattern, words), text);
  return String(message)
    .split(/((?<!\w)'[^']*'(?!\w))/)
    .map((part, index) => (index % 2 ? part : reworded(part)))
    .join("");
}
