// Unpacks the band values that packing.py wrote. Nodata becomes NaN.
const ESCAPE = 255;
const opened = new Map();

async function inflate(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

function planesOf(buffer, { width, height, differences }) {
  const size = width * height;
  const large = new DataView(buffer, size * differences.length);
  let next = 0;
  return differences.map((order, index) => {
    const small = new Uint8Array(buffer, size * index, size);
    const plane = new Int32Array(size);
    for (let i = 0; i < size; i++) {
      plane[i] = small[i] === ESCAPE ? large.getInt32(4 * next++, true) : (small[i] >> 1) ^ -(small[i] & 1);
    }
    if (order > 1) for (let i = width; i < size; i++) plane[i] += plane[i - width];
    for (let row = 0; order > 0 && row < size; row += width) {
      for (let i = row + 1; i < row + width; i++) plane[i] += plane[i - 1];
    }
    return plane;
  });
}

// A window with its values, which remembers whatever is computed from them.
class Pixels {
  #planes;
  #known = new Map();

  constructor(panel, buffer) {
    Object.assign(this, panel);
    this.size = panel.width * panel.height;
    this.#planes = planesOf(buffer, panel);
  }

  once(key, compute) {
    const name = key.join("|");
    if (!this.#known.has(name)) this.#known.set(name, compute());
    return this.#known.get(name);
  }

  // The pan has one band, which stands for any.
  recipe(layer, band) {
    return layer.bands[layer.role === "pan" ? 0 : band];
  }

  values(layer, band) {
    return this.once(["values", layer.key, band], () => {
      const { level, step, first, weights, range } = this.recipe(layer, band);
      const values = new Float64Array(this.size);
      weights.forEach((weight, index) => {
        const plane = this.#planes[first + index];
        for (let i = 0; i < values.length; i++) values[i] += weight * plane[i];
      });
      const mask = this.#planes[layer.mask];
      return values.map((steps, i) => (mask && !mask[i] ? NaN : clamp(level + step * steps, range[0], range[1])));
    });
  }

  sorted(layer, band) {
    return this.once(["sorted", layer.key, band], () => inOrder(this.values(layer, band)));
  }

  // The usual range of a band, which all but the pan take from the truth, or else from the best result.
  range(layer, band) {
    const sorted = this.sorted(layer.role === "pan" ? layer : (withRole(this, "truth") ?? withRole(this, "result")), band);
    const [low, high] = [quantile(sorted, 0.005), quantile(sorted, 0.995)];
    const margin = high > low ? 0 : Math.abs(low) / 2 || 1;
    return [low - margin, high + margin];
  }
}

const inOrder = (values) => values.filter((value) => !Number.isNaN(value)).sort();
const quantile = (sorted, share) => sorted[Math.round(share * (sorted.length - 1))] ?? 0;
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

// Each window takes tens of megabytes, so only these are kept.
function openPanels(...indices) {
  for (const index of opened.keys()) if (!indices.includes(index)) opened.delete(index);
  for (const index of indices) {
    const panel = data.panels[index];
    if (!opened.has(index)) opened.set(index, inflate(panel.planes).then((buffer) => new Pixels(panel, buffer)));
  }
  return Promise.all(indices.map((index) => opened.get(index)));
}
