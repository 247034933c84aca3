// Repeats a request for as long as a view is open, and tells when its answers stop coming.

import { isAskingForKey } from "./key-dialog.js";
import { pause } from "./requests.js";

const LATE_S = 5; // if a poll takes longer than this, the view is marked as not up to date
// A late poll is given up, because a new connection may work where an old one hangs. Every few tries one is waited for
// in full, so that a link that is merely slow still gets through.
const PATIENT_EVERY = 3;

/**
 * Calls `refresh` every `everyS` seconds until `signal` aborts, and gives it the options for its requests. After each
 * call, and if one is late, `report` gets the reason why the view is not up to date, or else null.
 */
export async function keepPolling({ signal, everyS, refresh, report, isPaused = () => false }) {
  let [failure, failures] = [null, 0];
  const whyLate = () => (isAskingForKey() ? "The page needs an API key." : failure) ?? "The service is slow to answer.";
  const reportLate = () => signal.aborted || report(whyLate());
  for (;;) {
    await pause(everyS, signal);
    if (isPaused()) continue;
    const late = setTimeout(reportLate, 1000 * LATE_S);
    const isPatient = failures % PATIENT_EVERY === PATIENT_EVERY - 1;
    failure = await refresh({ signal, firstByteS: isPatient ? undefined : LATE_S + 1 })
      .then(() => null, passing)
      .finally(() => clearTimeout(late));
    failures = failure ? failures + 1 : 0;
    signal.throwIfAborted();
    report(failure);
  }
}

/** Returns the message of an error that may be gone by the next poll. Any other is thrown, which ends the polling. */
export function passing(error) {
  if (error.status === 0 || error.status >= 500) return error.message;
  throw error;
}
