// Draws the page's charts as SVG: the colour bar, a pixel's series and the throughput.

import { html, svg } from "./elements.js";
import { formatNumber, multiples, roundStep, unitsOf, withUnits } from "./numbers.js";

// Sizes are in the units of a chart's view box, in which y grows downwards.
const CHART_WIDTH = 328;
const COLOUR_BAR_WIDTH = 272;
const SERIES = { height: 190, top: 28, bottom: 168, right: CHART_WIDTH - 4 };
const NUMBER_LABEL_WIDTH = 40;
const CLASS_LABEL_WIDTH = 96;
const MAX_CLASS_LABEL_LENGTH = 14; // characters
const MAX_BAR_HEIGHT = 40;

/** Return a function that maps `low` to `from` and `high` to `to`; if equal, to the middle. */
function linearScale(low, high, from, to) {
  return (value) => {
    const fraction = high > low ? (value - low) / (high - low) : 0.5;
    return from + (to - from) * fraction;
  };
}

function line(className, x1, y1, x2, y2) {
  return svg("line", { class: className, x1, y1, x2, y2 });
}

function text(x, y, anchor, content, className = "") {
  return svg("text", { x, y, "text-anchor": anchor, class: className }, content);
}

/** Return an <svg> of these parts. `label` describes it to screen readers. */
function chart(width, height, label, parts) {
  const attributes = { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label };
  return svg("svg", attributes, parts);
}

/** Draw the legend of a variable: a bar of colours with ticks, or a list of its classes. */
export function colourBar({ name, limits, colours, classes }) {
  if (!limits) return classList(classes);

  const [low, high] = limits;
  const stops = colours.map((colour, index) =>
    svg("stop", { offset: (index + 0.5) / colours.length, "stop-color": colour }),
  );
  const parts = [
    svg("linearGradient", { id: "ramp" }, stops),
    svg("rect", { width: COLOUR_BAR_WIDTH, height: 12, rx: 2, fill: "url(#ramp)" }),
  ];

  const toX = linearScale(low, high, 0, COLOUR_BAR_WIDTH);
  for (const value of multiples(low, high, roundStep(high - low, 5))) {
    const x = toX(value);
    parts.push(line("axis", x, 12, x, 16), text(x, 28, "middle", formatNumber(value)));
  }
  return chart(COLOUR_BAR_WIDTH, 30, `${name} from ${low} to ${high}`, parts);
}

function classList(classes) {
  const items = classes.map(({ name, colour }) => {
    const swatch = html("span", { class: "swatch" });
    swatch.style.background = colour;
    return html("li", {}, [swatch, name.replaceAll("_", " ")]);
  });
  return html("ul", {}, items);
}

// The vertical axis of a series is an object with:
//   ticks       [position, label] pairs, from the lowest
//   positionOf  a function from a value to its position on the axis
//   format      a function from a value to its text
//   labelWidth  the room that the labels need

/** Return an axis with a tick for each class, or combination of flags, that is among `values`. */
function classAxis({ classes, flags }, values) {
  function applies(entry, value) {
    if (flags && entry.value !== 0) return (value & entry.value) !== 0;
    return value === entry.value;
  }

  function format(value) {
    const entries = classes.filter((entry) => applies(entry, value));
    return entries.map(({ name }) => name).join(", ");
  }

  const distinct = [...new Set(values)].sort((a, b) => a - b);
  return {
    ticks: distinct.map((value, index) => [index, format(value).slice(0, MAX_CLASS_LABEL_LENGTH)]),
    positionOf: (value) => distinct.indexOf(value),
    format,
    labelWidth: CLASS_LABEL_WIDTH,
  };
}

/** Return an axis whose round ticks enclose `values`. */
function numberAxis(variable, values) {
  const low = Math.min(...values);
  const high = Math.max(...values);
  let span = high - low;
  if (span === 0) span = Math.abs(low) / 50 || 1;
  let step = roundStep(span, 4);
  if (values.every(Number.isInteger)) step = Math.max(step, 1);

  const tickValues = multiples(Math.floor(low / step) * step, Math.ceil(high / step) * step, step);
  return {
    ticks: tickValues.map((value) => [value, formatNumber(value)]),
    positionOf: (value) => value,
    format: (value) => `${formatNumber(value)} ${unitsOf(variable)}`.trim(),
    labelWidth: NUMBER_LABEL_WIDTH,
  };
}

/**
 * Draw a pixel's values through time.
 *
 * `values` has a number or null for each of `periods`, and at least one number. The period whose id
 * is `shownId` is the one on the map, and is marked.
 */
export function seriesChart(variable, periods, values, shownId) {
  const { height, top, bottom, right } = SERIES;
  const hasClasses = variable.classes.length > 0;
  const validValues = values.filter((value) => value !== null);
  const axis = hasClasses ? classAxis(variable, validValues) : numberAxis(variable, validValues);
  const left = axis.labelWidth;
  const toX = linearScale(0, periods.length - 1, left + 12, right - 20);
  const toY = linearScale(axis.ticks[0][0], axis.ticks.at(-1)[0], bottom - 6, top);

  const title = withUnits(variable.name, variable);
  const parts = [text(0, 11, "start", title), line("axis", left, bottom, right, bottom)];
  for (const [position, label] of axis.ticks) {
    const y = toY(position);
    parts.push(line("rule", left, y, right, y), text(left - 6, y + 4, "end", label));
  }

  // Fewer labels fit if they are days, or if the names of classes take some of the width.
  const hasDayLabels = periods[0].id.length > "2020-06".length;
  const maxLabels = hasDayLabels || hasClasses ? 3 : 5;
  const labelStep = Math.ceil(periods.length / maxLabels);
  for (let index = 0; index < periods.length; index += labelStep) {
    const x = toX(index);
    parts.push(line("axis", x, bottom, x, bottom + 4));
    parts.push(text(x, bottom + 17, "middle", periods[index].id));
  }

  const dotRadius = values.length > 60 ? 1.5 : 3;
  const dots = [];
  let path = "";
  values.forEach((value, index) => {
    if (value === null) return;
    const cx = toX(index);
    const cy = toY(axis.positionOf(value));
    const followsValue = index > 0 && values[index - 1] !== null; // the line breaks at a gap
    path += `${followsValue ? "L" : "M"}${cx} ${cy}`;

    const isShown = periods[index].id === shownId;
    const reading = `${periods[index].id}: ${axis.format(value)}`;
    const dot = { cx, cy, r: isShown ? 4 : dotRadius, class: isShown ? "dot shown" : "dot" };
    dots.push(svg("circle", dot, [svg("title", {}, reading)]));
    if (isShown) parts.push(text(right, 11, "end", reading, "reading"));
  });
  if (!hasClasses) parts.push(svg("path", { class: "trace", d: path }));
  return chart(CHART_WIDTH, height, `${title} through time`, [...parts, ...dots]);
}

/** Draw a bar for each count of finished scenes. `since` labels the time of the first. */
export function throughputChart(counts, since) {
  const maxCount = Math.max(1, ...counts);
  const pitch = CHART_WIDTH / counts.length;
  const bars = counts.map((count, index) => {
    const height = (MAX_BAR_HEIGHT * count) / maxCount;
    const x = index * pitch + 1;
    return svg("rect", { class: "bar", x, y: MAX_BAR_HEIGHT - height, width: pitch - 2, height });
  });
  const baseline = MAX_BAR_HEIGHT + 0.5;
  return chart(CHART_WIDTH, 56, `Scenes done since ${since}`, [
    ...bars,
    line("rule", 0, baseline, CHART_WIDTH, baseline),
    text(0, 54, "start", since),
    text(CHART_WIDTH, 54, "end", "now"),
  ]);
}
