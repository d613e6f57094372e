// Reads a task's findings, which the receipt and the diff both show.

import { Refused, get, taskPath } from "../api.js";

// A review of the task can end without any change to the task, so findings also go stale with time.
const FRESH_MILLISECONDS = 10_000;

// Returns a function from the task to its {commit, findings}. That gives the same object until the
// findings may have changed. If the server refuses, there are no findings, and `error` says why.
export function findingsReader() {
  let version;
  let found;

  return async function read(task) {
    const latest = `${task.updated_at} ${Math.floor(Date.now() / FRESH_MILLISECONDS)}`;
    if (latest === version) return found;
    try {
      found = task.receipt ? await get(`${taskPath(task.id)}/findings`) : { findings: [] };
    } catch (error) {
      if (!(error instanceof Refused)) throw error;
      return { findings: [], error };
    }
    version = latest;
    return found;
  };
}
