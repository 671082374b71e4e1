// The Leaflet map: the mosaic's tiles and outline over a graticule, and the picked pixel.

import { byId, html } from "./elements.js";
import { formatDegrees, formatPlace, multiples, roundStep, wrapLongitude } from "./numbers.js";

export const MAX_ZOOM = 24;
const MAX_LATITUDE = 85; // about where Web Mercator ends
const BACKGROUND_LINE = { pane: "ground", interactive: false, weight: 1 };

const map = L.map("map", { attributionControl: false, fadeAnimation: false, maxZoom: MAX_ZOOM });
map.setView([20, 0], 2);
map.createPane("ground").style.zIndex = 100; // below the tiles
L.control.scale({ imperial: false }).addTo(map);

const graticule = L.layerGroup().addTo(map);
const outline = L.polyline([], { ...BACKGROUND_LINE, color: "#5f6b7a", dashArray: "4 4" });
outline.addTo(map);
const pickMarker = L.layerGroup().addTo(map);

let requestedTiles = null; // the arguments of the last call of `showTiles`
let loadingLayer = null; // a tile layer that is still invisible
let shownTiles = null; // the visible layer, with its URL

/** Return the degrees between two lines of the graticule, in a view that is `span` across. */
function graticuleStep(span) {
  if (span > 150) return 30 * Math.ceil(span / 300);
  return Math.min(roundStep(span, 5), 30);
}

/** Draw a line between two places, with a label at the first, moved by `iconAnchor` pixels. */
function drawGraticuleLine(ends, label, iconAnchor) {
  L.polyline(ends, { ...BACKGROUND_LINE, color: "#cbd1da" }).addTo(graticule);
  const icon = L.divIcon({
    html: html("span", {}, label),
    className: "degrees",
    iconSize: null,
    iconAnchor,
  });
  L.marker(ends[0], { icon, interactive: false, keyboard: false }).addTo(graticule);
}

/** Draw the meridians and parallels of the present view. */
function drawGraticule() {
  const view = map.getBounds();
  const south = Math.max(view.getSouth(), -MAX_LATITUDE);
  const north = Math.min(view.getNorth(), MAX_LATITUDE);
  const west = view.getWest();
  const east = view.getEast();

  graticule.clearLayers();
  if (!(south < north && west < east)) return;
  for (const lon of multiples(west, east, graticuleStep(east - west))) {
    const label = formatDegrees(wrapLongitude(lon), "EW");
    drawGraticuleLine([[south, lon], [north, lon]], label, [-4, 17]);
  }
  for (const lat of multiples(south, north, graticuleStep(north - south))) {
    drawGraticuleLine([[lat, west], [lat, east]], formatDegrees(lat, "NS"), [-5, 16]);
  }
}

/**
 * Show the tiles at a URL template, in place of those that are shown.
 *
 * Beyond `maxNativeZoom` they are enlarged and not fetched. `onError` is called if a tile fails.
 */
export function showTiles(url, maxNativeZoom, onError) {
  requestedTiles = { url, maxNativeZoom, onError };
  loadRequestedTiles();
}

/**
 * Load the requested tiles unseen, and then swap them for the old ones all at once.
 *
 * So the map is never blank. Only one layer loads at a time; a later request waits for it.
 */
function loadRequestedTiles() {
  if (loadingLayer || !requestedTiles || requestedTiles.url === shownTiles?.url) return;
  const { url, maxNativeZoom, onError } = requestedTiles;
  const layer = L.tileLayer(url, { opacity: 0, maxZoom: MAX_ZOOM, maxNativeZoom });

  function swap() {
    if (loadingLayer !== layer) return; // it is shown already, or the map has been cleared
    shownTiles?.layer.remove();
    layer.setOpacity(1);
    shownTiles = { url, layer };
    loadingLayer = null;
    if (requestedTiles.url !== url) loadRequestedTiles();
  }

  loadingLayer = layer;
  layer.on("tileerror", onError).once("load", swap).addTo(map);
  if (!layer.isLoading()) swap();
}

/** Draw the edge of a mosaic's grid, and move the view so that all of it is seen. */
export function fitToMosaic(mosaic) {
  const [west, south, east, north] = mosaic.bounds;
  const unwrappedEast = east < west ? east + 360 : east; // across the antimeridian
  outline.setLatLngs(mosaic.outline.map(([lon, lat]) => [lat, lon]));
  map.fitBounds([[south, west], [north, unwrappedEast]], { animate: false, padding: [8, 8] });
}

/** Remove all but the graticule. */
export function clear() {
  loadingLayer?.remove();
  shownTiles?.layer.remove();
  requestedTiles = null;
  loadingLayer = null;
  shownTiles = null;
  outline.setLatLngs([]);
  pickMarker.clearLayers();
}

/** Mark each place that is clicked while there are tiles, and pass it to `listener`. */
export function onPick(listener) {
  map.on("click", ({ latlng }) => {
    if (!requestedTiles) return;
    // A white ring on a dark one can be seen on any colour.
    const ring = { radius: 7, fill: false, interactive: false };
    pickMarker.clearLayers();
    L.circleMarker(latlng, { ...ring, color: "#1d2430", weight: 5 }).addTo(pickMarker);
    L.circleMarker(latlng, { ...ring, color: "white", weight: 2 }).addTo(pickMarker);
    listener(latlng);
  });
}

map.on("moveend", drawGraticule);
map.on("mousemove", ({ latlng }) => {
  byId("pointer").textContent = formatPlace(latlng);
});
map.on("mouseout", () => {
  byId("pointer").textContent = "";
});
drawGraticule();
