// Places the periods of a horizon in time, and merges the rows that one limit has in several periods.

import { count, dateOf, significant } from "../common/format.js";

const HOUR_S = 3600;
export const HOUR_MS = 1000 * HOUR_S;
const MOST_SPANS = 4; // further spans of time are only counted

/** Returns a result's horizon, or null if it has none. A period's `from` and `to` are hours after the timestamp. */
export function horizonOf(result) {
  if (!result?.periods?.length) return null;
  const periods = result.periods.map((period) => ({
    ...period,
    from: period.start_s / HOUR_S,
    to: (period.start_s + period.duration_s) / HOUR_S,
    hours: period.duration_s / HOUR_S,
  }));
  const zero = dateOf(result.timestamp).getTime();
  const dateAt = Number.isNaN(zero) ? null : (hours) => new Date(Math.round(zero + hours * HOUR_MS));
  const seconds = periods.at(-1).duration_s % 60 ? ":%S" : "";
  const clock = d3.timeFormat(`${periods.at(-1).from >= 24 ? "%-d\u00a0%b\u00a0" : ""}%H:%M${seconds}`);
  return {
    periods,
    dateAt,
    hours: d3.sum(periods, (period) => period.hours),
    timeAt: (hours) => (dateAt ? clock(dateAt(hours)) : `+${significant(hours, 4)}\u00a0h`),
  };
}

export const startOf = ({ periods, timeAt }, period) => timeAt(periods[period ?? 0].from);

/** Returns the energy in kWh of a power that `of` gives for each period. */
export const energyOf = ({ periods }, of) => d3.sum(periods, (period, index) => of(period, index) * period.hours);

/** Returns the energies in kWh that a battery takes and gives over the horizon. */
export function throughputOf(horizon, { schedule }) {
  return [-1, 1].map((sign) => energyOf(horizon, (_, index) => Math.max(0, sign * schedule.p_kw[index])));
}

/** Joins these sorted period numbers into spans [from, to] of hours. */
export function spansOf({ periods }, numbers) {
  const spans = [];
  for (const [index, number] of numbers.entries()) {
    if (numbers[index - 1] === number - 1) spans.at(-1)[1] = periods[number].to;
    else spans.push([periods[number].from, periods[number].to]);
  }
  return spans;
}

/** Returns a phrase such as "from 10:00 to 14:00 and from 15:00 to 16:00" for these sorted period numbers. */
export function timesOf(horizon, numbers) {
  if (numbers.length === horizon.periods.length) return "in every period";
  const spans = spansOf(horizon, numbers).map((span) => `from ${span.map(horizon.timeAt).join(" to ")}`);
  const more = spans.length > MOST_SPANS + 1 ? [`at ${count(spans.splice(MOST_SPANS).length, "later time")}`] : [];
  return new Intl.ListFormat("en-GB").format([...spans, ...more]);
}

export function lengthOf({ hours }) {
  const [length, unit] = hours < 1 ? [60 * hours, "minute"] : [hours, "hour"];
  return `${significant(length)} ${unit}${significant(length) === "1" ? "" : "s"}`;
}

/**
 * Returns each limit's worst or costliest row, with the sorted numbers of all its `periods`. A binding
 * limit's gain becomes the gain in mean welfare over the horizon, and the binding limits are ranked by it.
 */
export function eachOnce(limits, horizon) {
  const share = ({ period }) => horizon.periods[period ?? 0].hours / horizon.hours;
  const groups = d3.group(limits, ({ state, table, id, limit }) => `${state}/${limit}/${table}/${id}`).values();
  const once = Array.from(groups, (rows) => ({
    ...rows[0],
    periods: d3.sort(rows.map((row) => row.period ?? 0)),
    welfare_per_percent: d3.sum(rows, (row) => row.welfare_per_percent * share(row)),
  }));
  const inState = (wanted) => once.filter(({ state }) => state === wanted);
  return [...inState("violated"), ...d3.sort(inState("binding"), (limit) => -limit.welfare_per_percent)];
}

/** Returns a phrase that says in which periods a limit binds or is violated. */
export function during(horizon, { period, periods }) {
  if (!horizon) return "";
  const times = periods.length;
  return ` in the period from ${startOf(horizon, period)}${times > 1 ? ` and ${count(times - 1, "other")}` : ""}`;
}
