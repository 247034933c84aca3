// Adds to a downloaded table the conditions under which it holds, so that no row can be mistaken for a safe one.

import { signed } from "../common/format.js";
import { downloadCsv } from "./csv.js";

const LONGEST_REPEATED = 500; // a longer list is written only in the first row that needs it

/** Returns the lists of taps, banks and switching operations for a period. Each is there only if it has entries. */
function settingsOf({ result, taps }, period) {
  const position = ({ id, tap_pos, schedule, tap_neutral }) => {
    const steps = schedule?.[period] ?? tap_pos;
    const words = `${signed(steps).replace("−", "-")} from neutral`;
    return tap_neutral ? `${id}: position ${steps + tap_neutral} (${words})` : `${id}: ${words}`;
  };
  const lists = {
    taps: taps.map(position),
    shunts: result.shunts?.map(({ id, step, steps }) => `${id}: step ${step} of ${steps}`),
    switching: result.switching?.map(({ table, id, closed }) => `${closed ? "close" : "open"} ${table}/${id}`),
  };
  return Object.entries(lists).flatMap(([column, list]) => (list?.length ? [[column, list.join("; ")]] : []));
}

/** Downloads a table with the shown result's conditions as further columns. A `period` column selects the taps. */
export function downloadWithConditions({ model, expired }, title, columns, rows) {
  const { result, horizon } = model;
  const verdict = Object.entries({
    status: result.status,
    within_limits: result.within_limits,
    timestamp: result.timestamp,
    valid_until: result.valid_until,
    expired: result.valid_until && expired,
  }).filter(([column]) => !columns.includes(column));
  const [at, written] = [columns.indexOf("period"), new Set()];
  const settings = d3.range(at < 0 ? 1 : horizon.periods.length).map((period) => settingsOf(model, period));

  function cell([, list]) {
    if (written.has(list)) return "listed in an earlier row";
    if (list.length > LONGEST_REPEATED) written.add(list);
    return list;
  }

  downloadCsv(
    `${title}-${result.id}.csv`,
    [...columns, ...[...verdict, ...settings[0]].map(([column]) => column)],
    rows.map((row) => [...row, ...verdict.map(([, value]) => value), ...settings[row[at] ?? 0].map(cell)]),
  );
}
