// Turns band values into pictures: composites, NDVI, differences and errors.
const GAMMA = 0.7;
const RAMPS = {
  ndvi: [[40, 70, 140], [150, 170, 200], [215, 195, 160], [120, 180, 70], [0, 70, 30]],
  difference: [[30, 80, 170], [140, 180, 220], [247, 247, 247], [240, 160, 120], [175, 25, 45]],
  error: [[0, 0, 0], [75, 20, 110], [190, 55, 80], [250, 150, 20], [255, 255, 190]],
};

// `shade(pixel, channel)` gives 0 to 255, or NaN for nodata.
function bitmap({ width, height }, shade) {
  const image = new ImageData(width, height);
  for (let i = 0; i < width * height; i++) {
    const chequer = (((i % width) >> 2) + ((i / width) >> 2)) % 2 ? 205 : 235;
    for (let channel = 0; channel < 3; channel++) {
      const value = shade(i, channel);
      image.data[4 * i + channel] = Number.isNaN(value) ? chequer : value;
    }
    image.data[4 * i + 3] = 255;
  }
  const canvas = element("canvas", { width, height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function composite(pixels, layer, bands) {
  const values = bands.map((band) => pixels.values(layer, band));
  const ranges = bands.map((band) => pixels.range(layer, band));
  return bitmap(pixels, (i, channel) => {
    const [low, high] = ranges[channel];
    return 255 * clamp((values[channel][i] - low) / (high - low), 0, 1) ** GAMMA;
  });
}

function ramped(pixels, values, { stops, low, high }) {
  return bitmap(pixels, (i, channel) => {
    const place = clamp((values[i] - low) / (high - low), 0, 1) * (stops.length - 1);
    const below = Math.min(Math.floor(place) || 0, stops.length - 2);
    return stops[below][channel] + (place - below) * (stops[below + 1][channel] - stops[below][channel]);
  });
}

function showRamp(target, ramp) {
  target.hidden = !ramp;
  if (!ramp) return;
  const style = `background: linear-gradient(to right, ${ramp.stops.map((stop) => `rgb(${stop})`)})`;
  const ticks = [ramp.low, (ramp.low + ramp.high) / 2, ramp.high];
  target.replaceChildren(element("i", { style }), ...ticks.map((tick) => element("span", {}, short(tick) + ramp.unit)));
}

const ndviOf = (red, nir) => (nir - red) / Math.max(Math.abs(nir) + Math.abs(red), Number.MIN_VALUE);

function ndvi(pixels, layer) {
  return pixels.once(["ndvi", layer.key, ...state.ndvi], () => {
    const [red, nir] = state.ndvi.map((band) => pixels.values(layer, band));
    return nir.map((value, i) => ndviOf(red[i], value));
  });
}

// What the chosen mode shows: a picture of any layer but the pan, what tells one from another, and words for it.
function display(pixels) {
  const names = (bands) => bands.map((band) => data.bands[band].name);
  const { band, mode } = state;
  if (mode === "ndvi") {
    const [red, nir] = names(state.ndvi);
    const ramp = { stops: RAMPS.ndvi, low: -1, high: 1, unit: "" };
    const doubt = "red" in data.known && "nir" in data.known ? "" : " The bands' names do not tell which is which: choose them above.";
    const words = `NDVI of the stored values, with ${red} as red and ${nir} as near infrared.${doubt}`;
    return { key: state.ndvi, ramp, words, draw: (layer) => ramped(pixels, ndvi(pixels, layer), ramp) };
  }
  if (mode === "change") {
    const base = withRole(pixels, "upsampled") ?? withRole(pixels, "input");
    const added = (layer) => {
      const before = pixels.values(base, band);
      return pixels.values(layer, band).map((value, i) => value - before[i]);
    };
    const usual = () => quantile(inOrder(added(withRole(pixels, "result")).map(Math.abs)), 0.99);
    const high = roundBelow(2 * pixels.once(["added", band], usual) || 1);
    const ramp = { stops: RAMPS.difference, low: -high, high, unit: ` ${data.bands[band].unit}` };
    const words = `Each side less “${base.name}”, in ${names([band])}.`;
    return { key: band, ramp, words, draw: (layer) => ramped(pixels, added(layer), ramp) };
  }
  const bands = mode === "band" ? [band, band, band] : state[mode];
  const words = `${names(mode === "band" ? [band] : bands).join(", ")}, under one stretch for all methods.`;
  return { key: bands, words: `Shown: ${words}`, draw: (layer) => composite(pixels, layer, bands) };
}

function pictureOf(pixels, layer, shown) {
  if (layer.role === "pan") return pixels.once(["picture", "pan"], () => composite(pixels, layer, [0, 0, 0]));
  return pixels.once(["picture", layer.key, state.mode, shown.key], () => shown.draw(layer));
}
