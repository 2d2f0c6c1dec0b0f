// The measurements behind a call, as SVG: a drug's responses against a feature, by cancer type.
const INKS = { sensitive: "#b2182b", resistant: "#2166ac" }, PALE = "#b4bac1", INK = "#22272e";
const FIGURE_WIDTH = 455, SHOWN_TYPES = 7, GOLDEN = (Math.sqrt(5) - 1) / 2;

function shape(name, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

const words = (x, y, text, anchor = "middle", more = {}) => shape("text", { x, y, "text-anchor": anchor, ...more }, text);
const stroke = (x1, y1, x2, y2, colour, width = 1) => shape("line", { x1, y1, x2, y2, stroke: colour, "stroke-width": width });
const shorten = (text, most) => text.length > most ? text.slice(0, most - 1) + "…" : text;
const mean = values => values.reduce((sum, value) => sum + value, 0) / values.length;

function median(values) {
  const sorted = [...values].sort((a, b) => a - b), middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

// A function from values to pixels, with round `ticks`.
function scale(values, from, to, nTicks) {
  const low = values.reduce((a, b) => Math.min(a, b)), span = values.reduce((a, b) => Math.max(a, b)) - low || 1;
  const place = value => from + (to - from) * (0.03 + 0.94 * (value - low) / span);
  const power = 10 ** Math.floor(Math.log10(span / nTicks));
  const step = power * [1, 2, 5, 10].find(factor => span / (power * factor) <= nTicks);
  const first = Math.ceil(low / step), count = Math.floor((low + span) / step) - first + 1;
  return Object.assign(place, { low, high: low + span, ticks: Array.from({ length: count }, (_, i) => Number(((first + i) * step).toPrecision(10))) });
}

function spreadOf(points) {
  const centre = mean(points.map(point => point.x));
  return points.reduce((sum, point) => sum + (point.x - centre) ** 2, 0);
}

// The types in which the feature varies most, and then the rest together.
function byType(points, most) {
  const types = data.types.map((type, t) => ({ name: type.name, points: points.filter(point => point.type === t) }));
  const shown = types.filter(type => spreadOf(type.points) > 0)
    .sort((a, b) => spreadOf(b.points) - spreadOf(a.points)).slice(0, most);
  const taken = new Set(shown.flatMap(type => type.points)), rest = points.filter(point => !taken.has(point));
  return rest.length ? [...shown, { name: shown.length ? "Other lines" : "All lines", points: rest, mixed: shown.length > 0 }] : shown;
}

// A response that is only a limit is drawn hollow.
function dot(point, cx, cy, colour, r) {
  const paint = point.side ? { fill: "none", stroke: colour } : { fill: colour, "fill-opacity": 0.75 };
  const value = `${["below ", "", "above "][point.side + 1]}${point.y}`;
  return shape("circle", { cx, cy, r, ...paint }, shape("title", {}, `${data.lines[point.line]}: ${value}`));
}

function strips(points, ink, response, kind) {
  const rows = byType(points, kind === "tissue" ? 0 : SHOWN_TYPES), step = rows.length > 2 ? 30 : 70, left = 165;
  const bottom = step * rows.length, across = scale(points.map(point => point.y), left, FIGURE_WIDTH - 6, 7), parts = [];
  rows.forEach((row, r) => {
    const carriers = row.points.filter(point => point.x), others = row.points.filter(point => !point.x);
    if (r % 2 === 0) parts.push(shape("rect", { x: 0, y: r * step, width: FIGURE_WIDTH, height: step, fill: "#f5f6f8" }));
    parts.push(words(left - 4, (r + 0.5) * step + 4, `${shorten(row.name, 15)} (${carriers.length} of ${row.points.length})`, "end"));
    for (const [some, level, colour] of [[others, 0.72, PALE], [carriers, 0.28, ink]]) {
      const middle = (r + level) * step, at = across(median(some.map(point => point.y)));
      some.forEach((point, i) => parts.push(dot(point, across(point.y), middle + 0.28 * step * (i * GOLDEN % 1 - 0.5), colour, 2.3)));
      if (some.length) parts.push(stroke(at, middle - 0.2 * step, at, middle + 0.2 * step, INK, 2));
    }
  });
  parts.push(stroke(left, bottom, FIGURE_WIDTH, bottom, PALE), words((left + FIGURE_WIDTH) / 2, bottom + 31, response));
  for (const tick of across.ticks) {
    parts.push(stroke(across(tick), bottom, across(tick), bottom + 4, PALE), words(across(tick), bottom + 15, tick));
  }
  return [parts, bottom + 37];
}

function scatters(points, ink, response, feature) {
  const panels = byType(points, 5), columns = Math.min(panels.length, 3), left = 46, parts = [];
  const width = (FIGURE_WIDTH - left) / columns, height = panels.length > 3 ? 122 : 220;
  panels.forEach((panel, p) => {
    const x0 = left + width * (p % columns), y0 = height * Math.floor(p / columns), floor = y0 + height - 4;
    const across = scale(points.map(point => point.x), x0, x0 + width - 6, 4);
    const up = scale(points.map(point => point.y), floor, y0 + 16, 5);
    parts.push(shape("rect", { x: x0, y: y0 + 16, width: width - 6, height: height - 20, fill: "#f5f6f8" }));
    parts.push(words(x0, y0 + 12, `${shorten(panel.name, 15)} (${panel.points.length})`, "start"));
    for (const point of panel.points) parts.push(dot(point, across(point.x), up(point.y), panel.mixed ? PALE : ink, 1.8));
    if (p % columns === 0) for (const tick of up.ticks) parts.push(words(left - 4, up(tick) + 4, tick, "end"));
    if (p >= columns * (Math.ceil(panels.length / columns) - 1)) {
      for (const tick of across.ticks) parts.push(words(across(tick), floor + 12, tick));
    }
    // A line through several types would show how the types differ, and not what the feature does.
    if (!panel.mixed && panel.points.length > 2 && spreadOf(panel.points) > 0) {
      const xs = panel.points.map(point => point.x), x = mean(xs), y = mean(panel.points.map(point => point.y));
      const slope = panel.points.reduce((sum, point) => sum + (point.x - x) * point.y, 0) / spreadOf(panel.points);
      // The line stops where it would leave the panel.
      const within = end => slope ? x + (Math.min(Math.max(y + slope * (end - x), up.low), up.high) - y) / slope : end;
      const ends = [Math.min(...xs), Math.max(...xs)].map(within).flatMap(end => [across(end), up(y + slope * (end - x))]);
      parts.push(stroke(...ends, INK, 1.6));
    }
  });
  const bottom = height * Math.ceil(panels.length / columns);
  parts.push(words((left + FIGURE_WIDTH) / 2, bottom + 24, shorten(feature, 55)));
  parts.push(words(0, 0, response, "middle", { transform: `translate(11 ${bottom / 2 + 6}) rotate(-90)` }));
  return [parts, bottom + 30];
}

// Null if the page does not hold the feature's values, or no line was tested.
function evidence(marker) {
  const drug = data.drugs[marker.drug], feature = data.features[marker.feature], values = data.values[marker.feature];
  if (!values) return null;
  const binary = values.kind !== "continuous" && values.x.some(x => x === 1);
  const points = drug.y.map((y, line) => ({ x: values.x[line], y, line, type: data.typeOf[line], side: drug.censored[line] ?? 0 }))
    .filter(point => point.y !== null && (!binary || point.x === 0 || point.x === 1));
  if (!points.length) return null;
  const response = `Response (${data.highIsSensitive ? "high" : "low"} is sensitive)`, ink = INKS[marker.direction];
  const [parts, height] = binary ? strips(points, ink, response, values.kind) : scatters(points, ink, response, feature);
  const label = `Responses to ${drug.name} against ${feature}, by cancer type`;
  const image = shape("svg", { viewBox: `0 0 ${FIGURE_WIDTH} ${height}`, role: "img", "aria-label": label }, ...parts);
  return Object.assign(image, { binary, limits: points.some(point => point.side) });
}

// Only of what these figures show.
function legendOf(images) {
  return [
    images.length && "Each point is a cell line as measured, with nothing adjusted.",
    images.some(image => image.binary) && "For a 0/1 feature, coloured points carry it, grey ones do not, bars are medians, and brackets count the carriers among the tested lines.",
    images.some(image => !image.binary) && `In a scatter plot, a line is least squares${data.types.length ? " within one type" : ""}.`,
    images.some(image => image.limits) && "A hollow point is only a limit.",
  ].filter(Boolean).join(" ");
}
