// What the charts show: the profile, the histogram, the convergence and the MTF.
const BINS = 48;

const seriesOf = (layer, values) => ({ name: layer.name, colour: colourOf(layer), values });

// The pan has other values than the band, so it is drawn in the band's range, and has its own axis.
function panAxis(pixels) {
  const pan = withRole(pixels, "pan");
  if (!pan) return undefined;
  const [own, band] = [pan, withRole(pixels, "result")].map((layer) => pixels.range(layer, state.band));
  const between = (from, to) => (value) => to[0] + ((value - from[0]) * (to[1] - to[0])) / (from[1] - from[0]);
  return { pan, label: "Pan, DN", of: between(band, own), scaled: between(own, band) };
}

// `measure(layer, scaled)` gives a layer's line.
function ofLayers(pixels, measure) {
  const series = compared(pixels).map((layer) => seriesOf(layer, measure(layer, (value) => value)));
  const axis = panAxis(pixels);
  return axis ? [...series, { ...seriesOf(axis.pan, measure(axis.pan, axis.scaled)), dashed: true }] : series;
}

function showProfile(pixels, label) {
  const [[x0, y0], [x1, y1]] = state.line;
  const steps = Math.max(Math.abs(x1 - x0), Math.abs(y1 - y0), 1);
  const shares = Array.from({ length: steps + 1 }, (_, step) => step / steps);
  const places = shares.map((share) => Math.round(y0 + share * (y1 - y0)) * pixels.width + Math.round(x0 + share * (x1 - x0)));
  const [down, across] = pixels.metres ?? [1, 1];
  const length = Math.hypot(down * (y1 - y0), across * (x1 - x0));
  const series = ofLayers(pixels, (layer, scaled) => {
    const values = pixels.values(layer, state.band);
    return places.map((at) => scaled(values[at]));
  });
  const distance = `Distance from A, ${pixels.metres ? "m" : "pixels"}`;
  chart("profile", shares.map((share) => share * length), series, distance, label, { beside: panAxis(pixels) });
}

// The usual gap between the values that many pixels share: 1 for whole numbers, and more after a stretch.
function levelGap(sorted) {
  const sharedBy = (count) => sorted.filter((value, i) => value !== sorted[i - 1] && value === sorted[i + count]);
  const levels = [0.01, 0.001].map((share) => sharedBy(Math.ceil(share * sorted.length))).find((one) => one.length > 4) ?? [];
  return quantile(inOrder(Float64Array.from(levels.slice(1), (level, i) => level - levels[i])), 0.5);
}

// The percentage of the values under each edge. A value counts as spread over that gap: the levels would else fall
// unevenly into the bins, and draw a sawtooth.
function sharesUnder(sorted, scaled, edges) {
  const values = sorted.map(scaled);
  const gap = levelGap(values) || Number.MIN_VALUE;
  return edges.map((edge) => {
    let under = 0;
    for (let i = 0; values[i] <= edge + gap / 2; i++) under += Math.min((edge - values[i]) / gap + 0.5, 1);
    return (100 * under) / values.length;
  });
}

function showHistogram(pixels, label) {
  const [low, high] = pixels.range(withRole(pixels, "result"), state.band);
  const width = (1.3 * (high - low)) / BINS;
  const edges = Array.from({ length: BINS + 1 }, (_, bin) => low - 0.15 * (high - low) + bin * width);
  const series = ofLayers(pixels, (layer, scaled) =>
    pixels.once(["histogram", layer.key, state.band], () => {
      const under = sharesUnder(pixels.sorted(layer, state.band), scaled, edges);
      return under.slice(1).map((share, bin) => share - under[bin]);
    }),
  );
  chart("histogram", edges.slice(1).map((edge) => edge - width / 2), series, label, "% of the pixels", { above: panAxis(pixels) });
}

// A method that has finished stays level.
function showConvergence(panel) {
  const layers = [...new Set([...compared(panel), withRole(panel, "result")])].filter((layer) => layer.role === "result");
  const curves = layers.map((layer) => data.curves[layer.name]);
  const steps = [...Array(Math.max(2, ...curves.map((curve) => curve.length))).keys()];
  const series = layers.map((layer, at) => seriesOf(layer, steps.map((step) => curves[at][step] ?? curves[at].at(-1))));
  chart("convergence", steps, series, "Steps", "ISNR, dB", { xAxis: countAxis });
}

function showMtf() {
  const frequencies = Array.from({ length: 51 }, (_, step) => step / 100);
  const series = ["From row to row", "From column to column"].map((name, way) => ({
    name,
    colour: GREYS.truth,
    dashed: way > 0,
    values: frequencies.map((frequency) => data.mtf[state.band][way] ** (4 * frequency ** 2)),
  }));
  byId("mtf-band").textContent = data.bands[state.band].name;
  chart("mtf", frequencies, series, "Cycles per MS pixel", "Contrast kept");
}

let plotted;
function showPlots(pixels) {
  const key = [state.panel, state.left, state.right, state.band, state.line, byId("profile").clientWidth].join("|");
  if (key === plotted) return;
  plotted = key;
  const label = `${data.bands[state.band].name}, ${data.bands[state.band].unit}`;
  showProfile(pixels, label);
  showHistogram(pixels, label);
  if (byId("convergence")) showConvergence(pixels);
  if (byId("mtf")) showMtf();
}
