// Shows the chosen pipeline's jobs: their counts, progress, throughput and failures.

import { throughputChart } from "./charts.js";
import { daemonTime, request } from "./daemon.js";
import { byId, html } from "./elements.js";
import { formatCount } from "./numbers.js";

export const MAX_FAILURES = 20; // that are listed

// The throughput is a histogram of the last ten minutes.
const BIN_COUNT = 30;
const BIN_MS = 20_000;
const RATE_BINS = 4; // the latest, over which the rate is taken; the last is still filling

const doneByBin = new Map(); // a bin's key is its start, in bins since 1970
let runningJobs = [];
let lastProgress = null; // the data of the latest "progress" event
let listedAsText = ""; // the problems and failures that are on the page

/** Return the last part of the path or URL of a job's scene. */
function sceneName(job) {
  return job.scene.replace(/\/+$/, "").split("/").at(-1);
}

/** Count a job in the throughput, if it is done. */
export function countIfDone(job) {
  // A job that loses its product to a later version is announced as done again.
  if (job.state !== "done" || !job.product) return;
  const bin = Math.floor(Date.parse(job.updated) / BIN_MS);
  doneByBin.set(bin, (doneByBin.get(bin) ?? 0) + 1);
}

/** Count the throughput anew, from these jobs. */
export function resetThroughput(jobs) {
  doneByBin.clear();
  jobs.forEach(countIfDone);
}

/** Draw the histogram and the present rate, and forget the bins that are too old. */
function showThroughput() {
  const now = daemonTime();
  const firstBin = Math.floor(now / BIN_MS) - BIN_COUNT + 1;
  for (const bin of doneByBin.keys()) {
    if (bin < firstBin) doneByBin.delete(bin);
  }
  const counts = [];
  for (let index = 0; index < BIN_COUNT; index++) {
    counts.push(doneByBin.get(firstBin + index) ?? 0);
  }

  const recentCount = counts.slice(-RATE_BINS).reduce((sum, count) => sum + count);
  const recentMinutes = ((RATE_BINS - 1) * BIN_MS + (now % BIN_MS)) / 60_000;
  const rate = Math.round(recentCount / recentMinutes);
  byId("rate").textContent = `${formatCount(rate, "scene")} a minute`;
  byId("throughput").replaceChildren(throughputChart(counts, "10 minutes ago"));
}

/** Return a running job that the latest progress is about, or undefined if that is outdated. */
function jobInProgress() {
  if (!lastProgress) return undefined;
  const { stage, jobs } = lastProgress;
  return runningJobs.find((job) => job.stage === stage && jobs.includes(job.id));
}

/** Say what the pipeline is doing, and how far it has got. */
function showActivity() {
  const progressing = jobInProgress();
  const job = progressing ?? runningJobs.find(({ stage }) => stage === "product");

  let activity = "Idle";
  if (job?.stage === "product") {
    activity = `Processing ${sceneName(job)}`;
  } else if (job) {
    activity = `Adding ${formatCount(lastProgress.jobs.length, "scene")} to the mosaic`;
  } else if (runningJobs.length > 0) {
    activity = "Gathering scenes for the mosaic";
  }
  byId("activity").textContent = activity;
  byId("progress").value = progressing ? lastProgress.done / (lastProgress.total || 1) : 0;
}

/** Show the data of a "progress" event. */
export function showProgress(progress) {
  lastProgress = progress;
  showActivity();
}

/** Return the list item of a failed job, with its reason and a button to retry it. */
function failureItem(job) {
  const scene = html("span", { class: "scene", title: job.scene }, sceneName(job));
  const reason = html("span", { class: "reason" }, job.error ?? "");
  const button = html("button", { "aria-label": `Retry job ${job.id}` }, "Retry");
  button.onclick = async () => {
    button.disabled = true;
    try {
      await request(`jobs/${job.id}/retry`, {}, "POST");
    } catch (error) {
      reason.textContent = error.message;
    }
    button.disabled = false;
  };
  return html("li", {}, [scene, button, reason]);
}

/** List the problems of all pipelines, and the failed jobs. */
function showProblems(pipelines, failedJobs) {
  const problems = [];
  for (const pipeline of pipelines) {
    problems.push(...pipeline.problems.map((problem) => `${pipeline.name}: ${problem}`));
  }

  // The lists are made anew only on a change, or a click or a selection would be lost.
  const asText = JSON.stringify([problems, failedJobs]);
  if (asText === listedAsText) return;
  listedAsText = asText;
  byId("trouble").hidden = problems.length === 0;
  byId("problems").replaceChildren(...problems.map((problem) => html("li", {}, problem)));
  byId("failures").replaceChildren(...failedJobs.map(failureItem));
}

/** Show the state of the `chosen` one of `pipelines`, given its running and newest failed jobs. */
export function show(pipelines, chosen, running, failed) {
  for (const state of ["queued", "running", "done", "failed"]) {
    byId(state).textContent = (chosen.jobs[state] ?? 0).toLocaleString("en");
  }
  byId("failed").classList.toggle("bad", failed.length > 0);
  byId("more").textContent = chosen.jobs.failed > MAX_FAILURES ? `the newest ${MAX_FAILURES}` : "";
  showProblems(pipelines, failed);

  runningJobs = running;
  showActivity();
  showThroughput();
}
