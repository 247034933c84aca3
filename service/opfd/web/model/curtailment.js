// Links each curtailed device and site to the limit that causes its curtailment, and puts that limit into words.

import { named } from "../common/dom.js";
import { kindOf, limitName } from "../common/format.js";

/** Gives each curtailed element its `causes`. Each is a limit with its `element`, a `direction` and any `periods`. */
export function addCauses(result, byKey) {
  for (const { table, id, direction, cause, in_periods: periods } of result?.curtailment ?? []) {
    const [curtailed, element] = [byKey.get(`${table}/${id}`), byKey.get(`${cause.table}/${cause.id}`)];
    if (curtailed) (curtailed.causes ??= []).push({ ...cause, element, direction, periods });
  }
}

/** Returns the causes of an element's curtailment in one period, which are at most one for each direction. */
export const causesAt = ({ causes = [] }, period = 0) =>
  causes.filter(({ periods }) => periods?.includes(period) ?? true);

/** Returns a phrase such as "the upper voltage limit of bus sawmill". */
export function limitPhrase({ limit, table, id, element }) {
  return [`the ${limitName(limit)} of `, kindOf(table, id), named(element ?? { id })];
}

/** Returns the sentences that say why an element is curtailed in the first period. An older result does not tell. */
export function whyCurtailed({ result, hasEnvelopes }, element) {
  const causes = causesAt(element);
  const isKnown = element.curtailed && result.curtailment && result.status === "optimal";
  // An envelope has no costs of its own, so a limit may narrow it although the multipliers single out none.
  const none = hasEnvelopes ? "The result names no single limit as the cause." : "No limit of the grid is the cause.";
  if (!causes.length) return isKnown ? [none] : [];
  const lead = ({ direction }) => (hasEnvelopes ? `Its ${direction} is narrowed by ` : "It is curtailed by ");
  return causes.map((cause) => [lead(cause), limitPhrase(cause), "."]);
}
