// Line charts, drawn at the size they are shown at, so that their text is never scaled.
const CHART = { height: 200, left: 58, right: 14, top: 8, bottom: 38 };

function draw(parent, tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return parent.appendChild(made);
}

// Maps the values' range onto `from` to `to`, with round ticks that have `room` each.
function linearAxis(values, from, to, room) {
  const known = values.filter(Number.isFinite);
  const low = known.length ? Math.min(...known) : 0;
  const span = Math.max(low, ...known) - low || Math.abs(low) || 1;
  const step = roundBelow((2.4 * span * room) / Math.max(Math.abs(to - from), 3 * room));
  const first = Math.ceil(low / step);
  const ticks = Array.from({ length: Math.floor((low + 1.0001 * span) / step) - first + 1 }, (_, n) => (first + n) * step);
  return { ticks: ticks.map((tick) => +tick.toPrecision(8)), at: (value) => from + ((value - low) / span) * (to - from) };
}

// For counts from none to hundreds.
function countAxis(values, from, to) {
  const most = Math.max(...values);
  const ticks = [0, 1, 3, 10, 30, 100, 300, 1000].filter((tick) => tick <= most);
  return { ticks, at: (value) => from + (Math.log1p(value) / Math.log1p(most)) * (to - from) };
}

// Each of `series` has a name, a colour, values with NaN for gaps, and may be dashed.
// An axis named `above` or `beside` shows the same ticks in other units: it has a label, and converts them with `of`.
function chart(id, xs, series, xLabel, yLabel, { xAxis = linearAxis, above, beside } = {}) {
  const kind = (one) => (one.dashed ? "dashed" : "");
  const key = (one) => element("span", {}, element("i", { className: kind(one), style: `color: ${one.colour}` }), one.name);
  byId(id).replaceChildren(element("div", { className: "legend" }, ...series.map(key)));
  const [top, bottom] = [above ? CHART.bottom : CHART.top, CHART.height - CHART.bottom];
  const right = byId(id).clientWidth - (beside ? CHART.left : CHART.right);
  const svg = draw(byId(id), "svg", { class: "chart", height: CHART.height, role: "img", "aria-label": `${yLabel} by ${xLabel}` });
  const x = xAxis(xs, CHART.left, right, 50);
  const y = linearAxis(series.flatMap((one) => one.values), bottom, top, 22);
  const centred = { "text-anchor": "middle" };
  const upright = (x, text) => draw(svg, "text", { transform: `translate(${x} ${(top + bottom) / 2}) rotate(-90)`, ...centred }, text);
  for (const tick of x.ticks) {
    draw(svg, "text", { x: x.at(tick), y: bottom + 16, ...centred }, tick);
    if (above) draw(svg, "text", { x: x.at(tick), y: top - 7, ...centred }, short(above.of(tick)));
  }
  for (const tick of y.ticks) {
    draw(svg, "path", { class: "rule", d: `M${CHART.left} ${y.at(tick)}H${right}` });
    draw(svg, "text", { x: CHART.left - 6, y: y.at(tick), dy: 4, "text-anchor": "end" }, tick);
    if (beside) draw(svg, "text", { x: right + 6, y: y.at(tick), dy: 4 }, short(beside.of(tick)));
  }
  draw(svg, "text", { x: (CHART.left + right) / 2, y: CHART.height - 5, ...centred }, xLabel);
  upright(11, yLabel);
  if (above) draw(svg, "text", { x: (CHART.left + right) / 2, y: 14, ...centred }, above.label);
  if (beside) upright(right + CHART.left - 4, beside.label);
  for (const one of series.toReversed()) {
    const step = (value, i) => `${Number.isFinite(one.values[i - 1]) ? "L" : "M"}${x.at(xs[i]).toFixed(1)} ${y.at(value).toFixed(1)}`;
    const d = one.values.map((value, i) => (Number.isFinite(value) ? step(value, i) : "")).join("");
    draw(svg, "path", { class: `series ${kind(one)}`, color: one.colour, d });
  }
}
