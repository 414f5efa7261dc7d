// The error maps of the two chosen layers, in the viewer's window if that has a truth.
const truthPanel = () => [state.panel, ...data.panels.keys()].find((index) => withRole(data.panels[index], "truth"));

// Each pixel's root mean square over the bands, of its error as a percentage of the band's mean.
function errorsOf(pixels, layer) {
  return pixels.once(["errors", layer.key], () => {
    const [truth, squares] = [withRole(pixels, "truth"), new Float64Array(pixels.size)];
    for (const band of data.bands.keys()) {
      const [own, known] = [pixels.values(layer, band), pixels.values(truth, band)];
      const level = mean(pixels.sorted(truth, band).map(Math.abs)) || 1;
      for (let i = 0; i < squares.length; i++) squares[i] += ((own[i] - known[i]) / level) ** 2;
    }
    const values = squares.map((sum) => 100 * Math.sqrt(sum / data.bands.length));
    const sorted = inOrder(values);
    return { values, usual: quantile(sorted, 0.99), typical: Math.sqrt(mean(sorted.map((value) => value ** 2))) };
  });
}

function showErrors(pixels) {
  const follows = truthPanel() === state.panel;
  // The best method sets the scale, so that it stays as others are chosen.
  const high = roundBelow(2 * errorsOf(pixels, withRole(pixels, "result")).usual || 1);
  const ramp = { stops: RAMPS.error, low: 0, high, unit: "%" };
  for (const side of SIDES) {
    const [figure, layer] = [byId(`${side}-error`), chosen(pixels, side)];
    const errors = layer.role !== "pan" && errorsOf(pixels, layer);
    const parts = errors ? [[pixels.once(["error map", layer.key], () => ramped(pixels, errors.values, ramp)), 0]] : [];
    figure.querySelector(".stage").style.aspectRatio = clamp(pixels.width / pixels.height, 1, 2);
    paint(figure.querySelector("canvas"), pixels, follows ? state.view : fitted(pixels), parts);
    figure.querySelector(".caption").replaceChildren(...labelled(layer));
    figure.querySelector("figcaption").textContent = errors
      ? `About ${+errors.typical.toPrecision(2)}% over this window (root mean square).`
      : "The pan has no truth to be held against.";
  }
  showRamp(byId("error-ramp"), ramp);
  byId("open-truth").hidden = follows;
  byId("about-errors").textContent =
    "Each pixel's error, as a share of the bands' means, for the two images chosen in the viewer. " +
    (follows ? "The maps zoom and pan with it." : `A crop has no truth, so this is the window “${pixels.title}”.`);
}
