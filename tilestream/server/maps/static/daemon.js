// Sends requests to the daemon, and listens to its events.

// The page's folder, without the user and password that its address may hold: fetch refuses those.
const BASE_URL = new URL(".", location.origin + location.pathname).href;
const TIMEOUT_MS = 60_000;
const RECONNECT_MS = 2000;

let clockOffsetMs = 0; // by which the daemon's clock is ahead of the browser's

/** Return the URL of a path under /v1/, with an object's entries as its query. */
export function apiUrl(path, query = {}) {
  const search = new URLSearchParams(query).toString();
  const url = `${BASE_URL}v1/${path}`;
  return search ? `${url}?${search}` : url;
}

/** Return the time by the daemon's clock, in milliseconds since 1970. */
export function daemonTime() {
  return Date.now() + clockOffsetMs;
}

/**
 * Send a request, and return the JSON of its response.
 *
 * If it is refused, the error has the daemon's message and the HTTP `status`. If nothing answers,
 * the error has no `status`.
 */
export async function request(path, query = {}, method = "GET") {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(apiUrl(path, query), { method, signal });

  const sentAt = Date.parse(response.headers.get("Date"));
  clockOffsetMs = Number.isNaN(sentAt) ? 0 : sentAt - Date.now();
  if (response.ok) return response.json();

  const body = await response.json().catch(() => ({})); // a proxy's refusal may not be JSON
  const error = new Error(body.error ?? `status ${response.status}`);
  error.status = response.status;
  throw error;
}

/**
 * Return a function that runs the async `work`, and may be called as often as is convenient.
 *
 * Runs never overlap, and are at least `pauseMs` apart. Any number of calls during a run or its
 * pause lead to one more run.
 */
export function throttled(work, pauseMs) {
  let isRunning = false;
  let isRequested = false;
  return async () => {
    isRequested = true;
    if (isRunning) return;
    isRunning = true;
    while (isRequested) {
      isRequested = false;
      await work().catch(reportError);
      await new Promise((resume) => setTimeout(resume, pauseMs));
    }
    isRunning = false;
  };
}

/**
 * Pass the data of each event to the listener of its kind, in the object `listeners`.
 *
 * `onConnection` is called with true when the stream opens, and with false when it breaks.
 * A browser gives up on a stream that is refused, as by a proxy, so this reconnects by itself.
 */
export function listen(listeners, onConnection) {
  const source = new EventSource(apiUrl("events"));
  for (const [kind, listener] of Object.entries(listeners)) {
    source.addEventListener(kind, (event) => listener(JSON.parse(event.data)));
  }
  source.onopen = () => onConnection(true);
  source.onerror = () => {
    source.close();
    onConnection(false);
    setTimeout(() => listen(listeners, onConnection), RECONNECT_MS);
  };
}
