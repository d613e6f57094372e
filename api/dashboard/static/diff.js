// The pane in which a task's change is reviewed. It keeps the diff fresh.
// The parts that draw them are in review/.

import { Refused, sleep } from "./api.js";
import { empty, h, markStale, notice, report } from "./dom.js";
import { commentList } from "./review/comments.js";
import { findingNote } from "./review/findings.js";
import { diffSource } from "./review/source.js";
import { commentBar, summaryLine } from "./review/toolbar.js";
import { diffViewer } from "./review/viewer.js";

const RUNNING_REFRESH_MILLISECONDS = 4000;

// Makes the pane that shows a task's diff, with its findings and the reader's comments.
export function diff(id, server, signal) {
  const problem = notice();
  const findingsProblem = notice();
  const nothing = h("");
  const summary = summaryLine((since) => compareWith(since).catch(showError));
  const unsent = commentBar(() => node.dispatchEvent(new Event("send-back", { bubbles: true })));
  const parts = [summary.node, problem, findingsProblem, nothing, unsent.node];
  const node = h(".diff", { tabindex: -1 }, parts);
  const comments = commentList(id, showNotes);
  const firstLoad = Promise.withResolvers();
  let source = diffSource(id, "", signal);
  let task;
  let viewer;
  let version; // of the task, when its diff was last fetched
  let shown = {}; // the commit that is shown, and the attempt that it is compared with
  let evidence = { commit: null, findings: [] };
  let findings = { json: "", notes: [] };

  const showError = (error) => report(problem, error);
  const maySend = () => task.verbs.includes("retry");

  function showNotes() {
    if (!viewer) return;
    // Since an attempt, the old side is that attempt's and not the base's.
    const sides = shown.since ? ["new"] : ["new", "old"];
    const exactSides = evidence.commit === shown.commit ? sides : [];
    const json = JSON.stringify([evidence.findings, exactSides]);
    if (json !== findings.json)
      findings = { json, notes: evidence.findings.map((one) => findingNote(one, exactSides)) };
    viewer.list.setNotes([...findings.notes, ...comments.notes()]);
    unsent.update(comments.list().length, maySend());
  }
  async function fetchFiles() {
    const asked = source;
    const { commit, files } = await asked.listing();
    await viewer.list.setFiles(files, asked, () => asked === source);
    if (asked !== source) return;
    shown = { commit, since: asked.since };
    summary.setFiles(files);
    summary.node.hidden = files.length === 0 && summary.choice.hidden;
    viewer.node.hidden = files.length === 0;
    const whole = task.settled ? "Nothing changed" : "Nothing pushed yet";
    const reason = asked.since ? `Nothing changed since attempt ${asked.since}` : whole;
    nothing.replaceChildren(files.length === 0 ? empty(reason) : "");
    problem.textContent = "";
    showNotes();
  }
  function compareWith(since) {
    summary.choice.value = since;
    source = diffSource(id, since, signal);
    version = null;
    return fetchFiles();
  }
  function onComment(file, line) {
    const isOldSideAnAttempt = shown.since && !file.is_against_base;
    comments.open(file, line, isOldSideAnAttempt ? Number(shown.since) : undefined);
  }
  function onOutdated() {
    version = null;
    markStale();
  }

  // Takes the task as it is now, and its findings as `findingsReader` gives them.
  async function refresh(latest, found) {
    const hasNewFindings = found !== evidence;
    task = latest;
    evidence = found;
    findingsProblem.textContent = found.error?.message ?? "";
    if (!viewer) {
      viewer = diffViewer(task.id, signal, { onComment, onOutdated });
      nothing.before(viewer.list.above, viewer.node);
    }
    summary.setAttempts(task);
    viewer.setMayComment(maySend());
    unsent.update(comments.list().length, maySend());
    const moment = task.settled || Math.floor(Date.now() / RUNNING_REFRESH_MILLISECONDS);
    const latestVersion = `${task.updated_at} ${moment}`;
    if (latestVersion === version) {
      if (hasNewFindings) showNotes();
      return viewer.retryFailed();
    }
    version = latestVersion;
    try {
      await fetchFiles();
    } catch (error) {
      version = null;
      // The page itself deals with a server that is away, and with a key that is refused.
      if (!(error instanceof Refused) || error.status === 401) throw error;
      showError(error);
    }
    firstLoad.resolve();
  }

  // Scrolls to a place in the whole diff, once the pane has been refreshed and is in the page.
  async function goTo(file, line, side = "new") {
    await firstLoad.promise;
    while (!node.isConnected && !signal?.aborted) await sleep(20);
    try {
      if (source.since) await compareWith("");
      if (!(await viewer.goTo(file, line, side))) node.scrollIntoView();
    } catch (error) {
      showError(error);
    }
  }
  return { node, refresh, goTo, comments: { list: comments.list, clear: comments.clear } };
}
