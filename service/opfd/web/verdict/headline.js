// Sums up a result in a few words, for the verdict, the tab's title and the list of networks.

import { isState } from "../common/format.js";

const STATUS = {
  optimal: "Optimal",
  infeasible: "Infeasible",
  time_limit: "Stopped at the time limit",
  iteration_limit: "Stopped at the iteration limit",
  stalled: "Stalled",
};
const OF_A_STATE = { optimal: "Within limits", infeasible: "Outside limits" };

function statusOf(result) {
  if (!isState(result)) return STATUS[result.status];
  return result.violations[0]?.limit === "power_balance" ? "No power flow" : OF_A_STATE[result.status];
}

/** Tells whether a result has expired at `now`, in milliseconds since 1970. A state never does. */
export const hasExpired = (result, now) => !isState(result) && Date.parse(result?.valid_until) <= now;

const disconnectsLater = ({ periods }) => periods?.some((period) => period.unserved_kw > 0);

/** Returns the tone, the sign and the first words of the verdict on a result that still holds. */
export function headlineOf(result) {
  if (!result) return { tone: "none", sign: "…", words: "No result yet" };
  const optimal = result.status === "optimal";
  const caveats = [
    optimal && !result.within_limits && "a limit is violated",
    result.unserved_kw > 0 ? "load is disconnected" : disconnectsLater(result) && "load will be disconnected",
  ].filter(Boolean);
  const words = statusOf(result) + (caveats.length ? `, ${optimal ? "but" : "and"} ${caveats.join(" and ")}` : "");
  const tone = !result.within_limits || result.unserved_kw > 0 ? "bad" : optimal && !caveats.length ? "good" : "short";
  return { tone, sign: result.status === "infeasible" ? "✕" : tone === "good" ? "✓" : "!", words };
}

/** Returns a short label for each thing that is wrong with a result, or with a row of the list of networks. */
export function troublesOf(result, now) {
  if (!result?.status) return [];
  return [
    hasExpired(result, now) && "Expired",
    result.unserved_kw > 0 ? "Load disconnected" : disconnectsLater(result) && "Load disconnected later",
    result.status !== "optimal" && statusOf(result),
    result.status !== "infeasible" && !result.within_limits && "Limit violated",
  ].filter(Boolean);
}

/** Returns a short label for each thing that a post with goal=state has found wrong. Null stands for no such post. */
export const stateTroubles = (withinLimits, unservedKw) =>
  [withinLimits === false && "Outside limits now", unservedKw > 0 && "Load disconnected now"].filter(Boolean);
