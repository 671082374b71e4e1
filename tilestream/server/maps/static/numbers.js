// Formats numbers, units and places for reading, and finds round ticks for an axis.

/** Format a number with at most six significant digits. */
export function formatNumber(value) {
  return String(Number(value.toPrecision(6)));
}

/** Format a count with its noun, as in "1 scene" or "1,200 scenes". */
export function formatCount(count, noun) {
  const plural = count === 1 ? "" : "s";
  return `${count.toLocaleString("en")} ${noun}${plural}`;
}

/** Return a variable's units, or "" if it has none, for which CF writes "1". */
export function unitsOf(variable) {
  if (variable.units === "1") return "";
  return variable.units ?? "";
}

/** Return a label followed by the variable's units in brackets, if it has any. */
export function withUnits(label, variable) {
  const units = unitsOf(variable);
  return units ? `${label} (${units})` : label;
}

/** Return a step of 1, 2 or 5 times a power of ten that cuts `span` into about `count` parts. */
export function roundStep(span, count) {
  const power = 10 ** Math.floor(Math.log10(span / count));
  const maxParts = count * 1.3;
  return power * [1, 2, 5, 10].find((factor) => span / (factor * power) <= maxParts);
}

/** Return the multiples of `step` from `low` to `high`, both included. */
export function multiples(low, high, step) {
  const slack = 1e-9; // so that rounding does not lose a multiple at either end
  const first = Math.ceil(low / step - slack);
  const last = Math.floor(high / step + slack);
  // Twelve digits turn 3 * 0.1 into 0.3.
  const multiple = (_, index) => Number(((first + index) * step).toPrecision(12));
  return Array.from({ length: last - first + 1 }, multiple);
}

/** Return the same meridian as a longitude from -180 to below 180. */
export function wrapLongitude(lon) {
  const eastOfAntimeridian = (((lon + 180) % 360) + 360) % 360;
  return eastOfAntimeridian - 180;
}

/**
 * Format an angle, as in "12.5°W".
 *
 * `letters` are those of the positive and the negative side: "NS" or "EW". 0 and 180 have no side.
 * Without `decimals`, there are as many as it takes, up to six.
 */
export function formatDegrees(value, letters, decimals) {
  const magnitude = Math.abs(value);
  const number = decimals ? magnitude.toFixed(decimals) : Number(magnitude.toFixed(6));
  if (value % 180 === 0) return `${number}°`;
  return `${number}°${value < 0 ? letters[1] : letters[0]}`;
}

/** Format one of Leaflet's places as a latitude and a longitude. */
export function formatPlace({ lat, lng }) {
  return `${formatDegrees(lat, "NS", 4)}, ${formatDegrees(wrapLongitude(lng), "EW", 4)}`;
}
