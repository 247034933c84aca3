// Sends requests to the service. Paths are relative, so that the page also works under a proxy's prefix.

import { askForKey, currentKey } from "./key-dialog.js";
import { inPageWords } from "./wording.js";

const MOST_TRIES = 20;
const SILENCE_S = 20; // longer than the service waits for its database, so that its own refusal comes first
const WORKER_S = 120; // for the queue and for reading the grid, as in the Python client
const SLOWEST_UPLOAD = 20_000; // bytes a second; a browser does not tell how an upload is going
const DEFAULT_TIME_LIMIT_S = 30;

let serviceAheadMs = 0;

/** Returns the time by this computer's clock or by the service's, whichever is later, so that expiry is never late. */
export const currentTime = () => Date.now() + serviceAheadMs;

/** Adds to a request's options the time that a worker may take over it. `solve` is the query of a solve. */
export function onWorker(options, solve = null) {
  return { ...options, workS: WORKER_S + (solve ? Number(solve.time_limit_s) || DEFAULT_TIME_LIMIT_S : 0) };
}

/** An RFC 9457 problem. Its `status` is 0 if the service did not answer. `needsFile` asks to choose the file again. */
export class Refusal extends Error {
  constructor({ status, detail, errors = [], needsFile = false }) {
    super(inPageWords(detail));
    const reworded = errors.map((fault) => ({ ...fault, message: inPageWords(fault.message) }));
    Object.assign(this, { status, errors: reworded, needsFile });
  }
}

export function pause(seconds, signal) {
  return new Promise((resolve) => setTimeout(resolve, 1000 * seconds)).then(() => signal?.throwIfAborted());
}

/** Returns the reply and all its bytes. It gives up if the service stays silent, also in the middle of an answer. */
async function send(path, { body, signal, workS = 0, firstByteS = SILENCE_S }, key) {
  // A header holds bytes, and the service compares a key as UTF-8.
  const headers = key ? { authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}` } : {};
  const ending = new AbortController();
  const end = () => ending.abort();
  let timer;

  function endAfter(seconds) {
    clearTimeout(timer);
    timer = setTimeout(end, 1000 * seconds);
  }

  function transform(chunk, stream) {
    endAfter(SILENCE_S);
    stream.enqueue(chunk);
  }

  signal?.throwIfAborted();
  signal?.addEventListener("abort", end);
  try {
    endAfter(firstByteS + workS + (body?.size ?? 0) / SLOWEST_UPLOAD);
    const method = body ? "POST" : "GET";
    const reply = await fetch(path, { method, body, headers, signal: ending.signal, cache: "no-store" });
    endAfter(SILENCE_S);
    if (reply.ok) serviceAheadMs = Math.max(0, Date.parse(reply.headers.get("date")) - Date.now()) || 0;
    const watched = reply.body?.pipeThrough(new TransformStream({ transform }));
    return { reply, bytes: await new Response(watched).arrayBuffer() };
  } catch {
    signal?.throwIfAborted();
    throw new Refusal({ status: 0, detail: "The service does not answer." });
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", end);
  }
}

const parsed = async (bytes) => JSON.parse(new TextDecoder().decode(bytes));

async function refusalOf(reply, bytes) {
  const problem = await parsed(bytes).catch(() => null); // a proxy's own error is not JSON
  return new Refusal({ detail: `The answer was HTTP ${reply.status}.`, ...problem, status: reply.status });
}

/**
 * Returns the bytes of the answer, or throws a Refusal. The request is a POST if there is a `body`. It asks for a key
 * when one is needed. With `onWait`, which is told why, it waits out a 503 and tries again.
 */
async function request(path, options = {}) {
  for (let tries = 1; ; tries++) {
    const key = currentKey();
    const { reply, bytes } = await send(path, options, key);
    if (reply.ok) return bytes;
    const refusal = await refusalOf(reply, bytes);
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
  return parsed(await request(path, options));
}

export async function getFile(path, options) {
  return new Blob([await request(path, options)]);
}

/** A handler for `catch` that turns a 404 into null and throws any other error. */
export function nullIfGone(error) {
  if (error.status !== 404) throw error;
  return null;
}

export const jobPath = (id) => `v1/jobs/${encodeURIComponent(id)}`;
export const networkPath = (id) => `v1/networks/${encodeURIComponent(id)}`;
