// Finds the reasons why a result may not describe the grid as it is now, and warns of them beside its figures.

import { el } from "../common/dom.js";
import { answerOf, count, isState, moment } from "../common/format.js";
import { hasExpired, headlineOf, stateTroubles, troublesOf } from "./headline.js";

/**
 * Returns each doubt about a result at the time `now` as {tone, sign, words, reason}, the gravest first. `failure` is
 * why a newer result cannot be fetched, and `unfollowed` why none is asked for. `lastPost` is from the history.
 */
export function doubtsAbout(result, { now, failure, unfollowed, lastPost }) {
  const tone = headlineOf(result).tone === "bad" ? "bad" : "short";
  const unknown = (words, reason) => ({ tone, sign: "?", words, reason });
  return [
    hasExpired(result, now) && expiry(result),
    laterTrouble(result, lastPost),
    failure && unknown("Not up to date", `${failure} There may be a newer result.`),
    unfollowed && unknown("Not followed", unfollowed),
  ].filter(Boolean);
}

function expiry(result) {
  const reason = `These ${answerOf(result)} expired at ${moment(result.valid_until)}. The grid may have changed since.`;
  return { tone: "bad", sign: "!", words: "Expired", reason };
}

/** A post with goal=state leaves the setpoints in force, but may show that they no longer do. Ids sort by age. */
function laterTrouble(result, post) {
  if (!isState(post) || isState(result) || !(post.id > result?.id)) return null;
  const [words] = stateTroubles(post.within_limits, post.unserved_kw);
  if (!words) return null;
  const found = post.within_limits ? "disconnected load" : count(post.violations, "violated limit");
  const reason = `The post of ${moment(post.measured_at)} asked only for the state, and found ${found}.`;
  return { tone: "bad", sign: "!", words, reason };
}

const UNCHECKED = {
  phases_summed: " The limits are not checked by phase.",
  limit_not_set: " The file sets no limit for some branches or buses.",
};

/** Returns a sentence for each warning which means that "every limit" covers less than it seems. */
export const uncheckedLimits = ({ warnings = [] }) => [...new Set(warnings.map(({ code }) => UNCHECKED[code]))];

/** Returns a short label for each doubt about a result, and for each thing that is wrong with the result itself. */
export const labelsOf = (result, doubts, now) => [
  ...new Set([...doubts.map(({ words }) => words), ...troublesOf(result, now)]),
];

/** Returns a warning for a panel that is read without the verdict in sight, or null if its figures can be trusted. */
export function caveat({ model: { result }, doubts }) {
  if (isState(result) || (result.within_limits && !doubts.length)) return null;
  const verb = result.within_limits ? "may not" : "do not";
  const labels = el("strong", {}, `${labelsOf(result, doubts).join(" · ")}.`);
  return el("span.caveat", {}, labels, ` These ${answerOf(result)} ${verb} keep the grid within its limits.`);
}
