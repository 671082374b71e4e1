// The page's entry point. It refreshes the page at the daemon's events, and also by the clock.

import { listen, request, throttled } from "./daemon.js";
import { byId, setOptions } from "./elements.js";
import * as mosaic from "./mosaic.js";
import * as queue from "./queue.js";

// No event tells of a problem, or of a mosaic that another program changes.
const POLL_MS = 5000;

const pipelineSelect = byId("pipeline");
let throughputPipeline = null; // the name of the pipeline whose past throughput has been fetched
let isLive = false; // whether the stream of events is open

/** Return a pipeline's newest jobs in one state. */
async function fetchJobs(pipeline, state, limit) {
  const page = await request("jobs", { pipeline: pipeline.name, state, limit });
  return page.jobs;
}

/** Fetch the pipelines and the chosen one's jobs, and show them. */
async function updatePipelines() {
  const { pipelines } = await request("pipelines");
  setOptions(pipelineSelect, pipelines.map(({ name }) => [name, name]));
  const chosen = pipelines.find(({ name }) => name === pipelineSelect.value);
  mosaic.showPipeline(chosen);

  if (throughputPipeline !== chosen.name) {
    queue.resetThroughput(await fetchJobs(chosen, "done", 1000));
    throughputPipeline = chosen.name;
  }
  const [running, failed] = await Promise.all([
    fetchJobs(chosen, "running", 50),
    fetchJobs(chosen, "failed", queue.MAX_FAILURES),
  ]);
  const isStillChosen = chosen.name === pipelineSelect.value;
  if (isStillChosen) queue.show(pipelines, chosen, running, failed);
}

/** Show the state of the connection to the daemon. */
function showConnection(state) {
  byId("link").textContent = state;
  byId("link").classList.toggle("live", state === "Live");
}

const refreshPipelines = throttled(async () => {
  try {
    await updatePipelines();
    if (isLive) showConnection("Live");
  } catch {
    showConnection("No answer");
  }
}, 500);

function refreshAll() {
  refreshPipelines();
  mosaic.refresh();
}

/** Wrap a listener so that it gets only the events of the chosen pipeline. */
function forChosenPipeline(listener) {
  return (data) => {
    if (data.pipeline === pipelineSelect.value) listener(data);
  };
}

function onJob(job) {
  queue.countIfDone(job);
  refreshPipelines();
}

function onConnection(isOpen) {
  isLive = isOpen;
  showConnection(isLive ? "Live" : "Reconnecting");
  if (isLive) {
    throughputPipeline = null; // events may have been missed, so it is counted again
    refreshAll();
  }
}

const listeners = {
  job: forChosenPipeline(onJob),
  progress: forChosenPipeline(queue.showProgress),
  mosaic: forChosenPipeline(mosaic.refresh),
};
listen(listeners, onConnection);
pipelineSelect.onchange = refreshPipelines;
setInterval(() => {
  if (!document.hidden) refreshAll();
}, POLL_MS);
refreshPipelines();
