"use strict";
// Names come from users' files, so they only ever become text nodes, never markup.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const COLOURS = ["#0b63c5", "#d9480f", "#7a8494"];

function sortBy(heading) {
  const was = heading.getAttribute("aria-sort");
  const order = was ? (was === "ascending" ? "descending" : "ascending") : heading.dataset.first || "ascending";
  const sign = order === "ascending" ? 1 : -1;
  const body = byId("ranking").tBodies[0];
  const rows = [...body.rows].sort((first, second) => {
    const [a, b] = [first, second].map((row) => row.cells[heading.cellIndex]);
    if (!a.dataset.value) return sign * a.textContent.localeCompare(b.textContent);
    return isNaN(a.dataset.value) - isNaN(b.dataset.value) || sign * (a.dataset.value - b.dataset.value);
  });
  body.append(...rows);
  for (const other of byId("headings").cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", order);
}

function draw(parent, tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// Maps the values' range onto `from` to `to`, and picks round ticks within it.
function axis(values, from, to) {
  const known = values.filter((value) => value !== null);
  const low = known.length ? Math.min(...known) : 0;
  const span = Math.max(low, ...known) - low || Math.abs(low) || 1;
  const decade = 10 ** Math.floor(Math.log10(span / 5));
  const step = decade * [1, 2, 5, 10].find((factor) => span / (factor * decade) <= 6);
  const ticks = [];
  for (let n = Math.ceil(low / step); n * step <= low + span * 1.0001; n++) ticks.push(+(n * step).toPrecision(8));
  return { ticks, at: (value) => (from + ((value - low) / span) * (to - from)).toFixed(1) };
}

function chart(id, xs, series, xLabel, yLabel) {
  byId(id).replaceChildren();
  const svg = draw(byId(id), "svg", { viewBox: "0 0 580 260", role: "img", "aria-label": `${yLabel} by ${xLabel}` });
  const x = axis(xs, 66, 565);
  const y = axis(series.flatMap((one) => one.values), 220, 28);
  for (const tick of x.ticks) draw(svg, "text", { x: x.at(tick), y: 237, "text-anchor": "middle" }, tick);
  for (const tick of y.ticks) {
    draw(svg, "path", { class: "rule", d: `M66 ${y.at(tick)}H565` });
    draw(svg, "text", { x: 60, y: y.at(tick), dy: 4, "text-anchor": "end" }, tick);
  }
  draw(svg, "text", { x: 315, y: 255, "text-anchor": "middle" }, xLabel);
  draw(svg, "text", { transform: "translate(12 124) rotate(-90)", "text-anchor": "middle" }, yLabel);
  series.forEach(({ name, values }, index) => {
    const joined = (i) => i > 0 && values[i - 1] !== null;
    const steps = values.map((value, i) => (value === null ? "" : `${joined(i) ? "L" : "M"}${x.at(xs[i])} ${y.at(value)}`));
    draw(svg, "path", { class: "series", stroke: COLOURS[index], d: steps.join("") });
    draw(svg, "text", { x: 66 + 165 * index, y: 14, fill: COLOURS[index], "font-weight": 600 }, name);
  });
}

function fill(id, names, chosen) {
  byId(id).replaceChildren(...names.map((name) => new Option(name)));
  byId(id).selectedIndex = chosen;
}

function show() {
  const view = data.views[byId("view").selectedIndex];
  const band = byId("band").selectedIndex;
  const sides = ["left", "right"].map((side) => {
    const layer = view.layers[byId(side).selectedIndex];
    byId(`${side}-picture`).src = layer.picture;
    return layer;
  });
  byId("line").style.top = `${(100 * (view.row + 0.5)) / view.height}%`;
  byId("viewer").style.maxWidth = `${(720 * view.width) / view.height}px`;

  const charted = [...new Set([...sides, view.layers[0]])].filter((layer) => layer.profiles);
  const series = (kind) => charted.map((layer) => ({ name: layer.name, values: layer[kind][band] }));
  chart("profile", [...Array(view.width).keys()], series("profiles"), "pixels along the line", data.bands[band]);
  chart("histogram", view.bins[band], series("histograms"), data.bands[band], "% of the pixels");
  if (byId("mtf")) showMtf(band);
  if (byId("convergence")) showConvergence([...sides, view.layers[1]].map((layer) => layer.name));
}

// Methods take from one step to hundreds, so the axis counts doublings. A finished method stays level.
function showConvergence(names) {
  const shown = [...new Set(names)].filter((name) => Object.hasOwn(data.curves, name));
  const steps = [...Array(Math.max(2, ...shown.map((name) => data.curves[name].length))).keys()];
  const series = shown.map((name) => ({ name, values: steps.map((step) => data.curves[name][step] ?? data.curves[name].at(-1)) }));
  chart("convergence", steps.map((step) => Math.log2(1 + step)), series, "log2(1 + steps)", "ISNR, dB");
}

function showMtf(band) {
  const frequencies = [...Array(51).keys()].map((step) => step / 100);
  const curves = ["row", "column"].map((name, way) => ({
    name,
    values: frequencies.map((frequency) => data.mtf[band][way] ** (4 * frequency ** 2)),
  }));
  chart("mtf", frequencies, curves, "cycles per MS pixel", `gain of ${data.bands[band]}`);
}

function showView(left, right) {
  const names = data.views[byId("view").selectedIndex].layers.map((layer) => layer.name);
  fill("left", names, left);
  fill("right", names, right);
  show();
}

for (const heading of byId("headings").cells) heading.addEventListener("click", () => sortBy(heading));
for (const id of ["left", "right", "band"]) byId(id).addEventListener("change", show);
byId("view").addEventListener("change", () => showView(byId("left").selectedIndex, byId("right").selectedIndex));
byId("swipe").addEventListener("input", (event) => byId("viewer").style.setProperty("--swipe", `${event.target.value}%`));
fill("view", data.views.map((view) => view.title), 0);
fill("band", data.bands, 0);
showView(0, 1);
