// Shows the chosen pipeline's mosaic: its variable and period, its colour bar and a pixel's series.

import { colourBar, seriesChart } from "./charts.js";
import { apiUrl, request, throttled } from "./daemon.js";
import { byId, html, setOptions } from "./elements.js";
import * as map from "./map.js";
import { formatCount, formatPlace, withUnits, wrapLongitude } from "./numbers.js";

const MAX_PLOTTED_PERIODS = 500;
const EXTRA_ZOOMS = 2; // for which tiles are still fetched, past the one that shows every pixel

let pipeline = null; // the chosen one, as /v1/pipelines lists it
let mosaic = null; // the description of its mosaic
let pickedPlace = null; // where the map was last clicked
let hasFailed = false; // whether a tile or the description has failed since the last description
let recoveries = 0; // a part of the tiles' URL, so that those that failed are asked for again

function mosaicPath() {
  return `pipelines/${pipeline.name}/mosaic`;
}

function chosenVariable() {
  return mosaic.variables.find(({ name }) => name === byId("variable").value);
}

/** Return the chosen period, which for "latest" is the last. */
function chosenPeriod() {
  return mosaic.periods.find(({ id }) => id === byId("period").value) ?? mosaic.periods.at(-1);
}

/** Show a message in place of the plot. */
function showPlotMessage(message) {
  byId("series").replaceChildren(html("p", {}, message));
}

/** Show a message over the map, or none if it is empty. */
function showNotice(message) {
  byId("notice").textContent = message;
  byId("notice").hidden = !message;
}

/** Return the first days of the first and last periods to plot, which lie around `period`. */
function plottedRange(period) {
  if (period.start === null) return {}; // the mosaic has no dates
  const { periods } = mosaic;
  const centredEnd = periods.indexOf(period) + MAX_PLOTTED_PERIODS / 2;
  const end = Math.min(Math.max(centredEnd, MAX_PLOTTED_PERIODS), periods.length);
  const first = Math.max(end - MAX_PLOTTED_PERIODS, 0);
  return { start: periods[first].start, end: periods[end - 1].start };
}

/** Fetch the chosen variable at the picked place, and plot it through time. */
async function fetchAndPlot() {
  if (!pickedPlace || !mosaic) return;
  const place = pickedPlace;
  const variable = chosenVariable();
  const period = chosenPeriod();
  const query = {
    lon: wrapLongitude(place.lng),
    lat: place.lat,
    variable: variable.name,
    ...plottedRange(period),
  };
  const point = await request(`${mosaicPath()}/point`, query).catch((error) => error);
  if (place !== pickedPlace) return; // another place or pipeline was chosen meanwhile

  byId("place").textContent = formatPlace(place);
  if (point instanceof Error) {
    showPlotMessage(point.message);
    return;
  }
  const { values } = point.variables[variable.name];
  if (!point.pixel) {
    showPlotMessage("That is outside the mosaic.");
  } else if (values.every((value) => value === null)) {
    showPlotMessage("This pixel has no value in any period.");
  } else {
    byId("series").replaceChildren(seriesChart(variable, point.periods, values, period.id));
  }
}

const updatePlot = throttled(fetchAndPlot, 100);

/** Return the URL template of a variable's tiles, with the limits that its colour bar shows. */
function tileUrl(variable, period) {
  const query = { version: `${mosaic.version}.${recoveries}` };
  if (variable.limits) {
    query.min = variable.limits[0];
    query.max = variable.limits[1];
  }
  const layer = `${encodeURIComponent(variable.name)}/${period.id}`;
  return apiUrl(`${mosaicPath()}/tiles/${layer}/{z}/{x}/{y}.png`, query);
}

/** Show the chosen variable and period on the map, in the legend and in the plot. */
function drawChoice() {
  const variable = chosenVariable();
  const period = chosenPeriod();

  const maxNativeZoom = Math.min(mosaic.zooms[1] + EXTRA_ZOOMS, map.MAX_ZOOM);
  map.showTiles(tileUrl(variable, period), maxNativeZoom, () => {
    hasFailed = true;
    showNotice("Some tiles could not be drawn.");
  });
  showNotice(period.scenes ? "" : `There are no scenes in ${period.label}.`);

  byId("legend-title").textContent = withUnits(variable.description, variable);
  byId("legend-body").replaceChildren(colourBar(variable));
  byId("legend").hidden = false;
  byId("earlier").disabled = period === mosaic.periods[0];
  byId("later").disabled = period === mosaic.periods.at(-1);
  updatePlot();
}

/** Forget the mosaic, empty everything that showed it, and say why. */
function showNoMosaic(reason) {
  mosaic = null;
  pickedPlace = null;
  map.clear();
  setOptions(byId("variable"), []);
  setOptions(byId("period"), []);
  byId("earlier").disabled = true;
  byId("later").disabled = true;
  byId("legend").hidden = true;
  byId("place").textContent = "";
  byId("summary").textContent = "";
  showPlotMessage("There is nothing to plot.");
  showNotice(reason);
}

/** Show a new description of the mosaic. The view moves only if the mosaic's bounds are new. */
function showMosaic(description) {
  if (!pickedPlace) showPlotMessage("Click the map to plot a pixel through time.");
  if (String(description.bounds) !== String(mosaic?.bounds)) map.fitToMosaic(description);
  mosaic = description;
  if (hasFailed) recoveries += 1;
  hasFailed = false;

  const variableOptions = mosaic.variables.map(({ name }) => [name, name]);
  const periodOptions = mosaic.periods.map(({ id, label, scenes }) => [
    id,
    `${label} · ${formatCount(scenes, "scene")}`,
  ]);
  const latestOption = ["latest", `latest (${mosaic.periods.at(-1).label})`];
  setOptions(byId("variable"), variableOptions);
  setOptions(byId("period"), [latestOption, ...periodOptions.reverse()]);
  byId("summary").textContent = `${formatCount(mosaic.scenes, "scene")} in the mosaic`;
  drawChoice();
}

/** Fetch the mosaic's description, and show it if it has changed or something had failed. */
async function fetchAndShow() {
  const requestedPipeline = pipeline;
  if (!requestedPipeline?.mosaic) return;
  const result = await request(mosaicPath()).catch((error) => error);
  if (requestedPipeline !== pipeline) return; // another was chosen meanwhile

  if (result.status === 404) {
    showNoMosaic("No mosaic yet. It will appear here when the first scene is done.");
  } else if (result instanceof Error) {
    hasFailed = true;
    showNotice(result.status ? result.message : "The daemon does not answer.");
  } else if (hasFailed || result.version !== mosaic?.version) {
    showMosaic(result);
  }
}

export const refresh = throttled(fetchAndShow, 1000);

/** Switch to the mosaic of a pipeline, unless that is the one already shown. */
export function showPipeline(chosen) {
  if (chosen.name === pipeline?.name && chosen.mosaic === pipeline.mosaic) return;
  pipeline = chosen;
  if (chosen.mosaic) {
    showNoMosaic("Loading the mosaic…");
  } else {
    showNoMosaic("This pipeline makes products, and no mosaic.");
  }
  refresh();
}

/** Choose the period that is `offset` after the chosen one. */
function stepPeriod(offset) {
  const index = mosaic.periods.indexOf(chosenPeriod()) + offset;
  byId("period").value = mosaic.periods[index].id;
  drawChoice();
}

byId("variable").onchange = drawChoice;
byId("period").onchange = drawChoice;
byId("earlier").onclick = () => stepPeriod(-1);
byId("later").onclick = () => stepPeriod(1);
map.onPick((place) => {
  pickedPlace = place;
  updatePlot();
});
