// Sends requests to the service. Paths are relative, so that the page also works under a proxy's prefix.

import { askForKey, currentKey } from "./key-dialog.js";

const MOST_TRIES = 20;

/** An RFC 9457 problem. Its `status` is 0 if the service did not answer. */
export class Refusal extends Error {
  constructor({ status, detail, errors = [] }) {
    super(detail);
    Object.assign(this, { status, errors });
  }
}

export function pause(seconds, signal) {
  return new Promise((resolve) => setTimeout(resolve, 1000 * seconds)).then(() => signal?.throwIfAborted());
}

async function send(path, { body, signal }, key) {
  // A header holds bytes, and the service compares a key as UTF-8.
  const headers = key ? { authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}` } : {};
  try {
    return await fetch(path, { method: body ? "POST" : "GET", body, headers, signal, cache: "no-store" });
  } catch {
    signal?.throwIfAborted();
    throw new Refusal({ status: 0, detail: "The service does not answer." });
  }
}

async function refusalOf(reply) {
  const problem = await reply.json().catch(() => null); // a proxy's own error is not JSON
  return new Refusal({ detail: `The answer was HTTP ${reply.status}.`, ...problem, status: reply.status });
}

/**
 * A POST if there is a `body`. It asks for a key when one is needed. With `onWait`, which is told why, it waits out a
 * 503 and tries again. Throws a Refusal.
 */
export async function request(path, options = {}) {
  for (let tries = 1; ; tries++) {
    const key = currentKey();
    const reply = await send(path, options, key);
    if (reply.ok) return reply;
    const refusal = await refusalOf(reply);
    options.signal?.throwIfAborted();
    if (reply.status === 401 || (reply.status === 403 && key)) {
      if (key !== currentKey() || (await askForKey(key ? refusal.message : "Ask whoever runs it for one."))) continue;
      throw new Refusal({ status: reply.status, detail: key ? refusal.message : "The service needs an API key." });
    }
    if (reply.status !== 503 || !options.onWait || tries >= MOST_TRIES) throw refusal;
    options.onWait(refusal.message);
    await pause(Number(reply.headers.get("retry-after")) || 1, options.signal);
  }
}

export async function get(path, options) {
  return (await request(path, options)).json();
}

/** For `catch`: what is not there is null. */
export function nullIfGone(error) {
  if (error.status !== 404) throw error;
  return null;
}

export const jobPath = (id) => `v1/jobs/${encodeURIComponent(id)}`;
export const networkPath = (id) => `v1/networks/${encodeURIComponent(id)}`;
