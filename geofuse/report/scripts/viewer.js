// The viewer: its menus, its two pictures, and the values of the pixel under the cursor.
const picture = byId("picture");
const ends = [...document.querySelectorAll(".end")];
const CHANNELS = ["red", "green", "blue"];
const MODES = [
  ["colour", "Colour", lastBand > 1],
  ["infrared", "False colour (NIR)", ["green", "red", "nir"].every((name) => name in data.known)],
  ["band", "One band", true],
  ["ndvi", "NDVI", lastBand > 0],
  ["change", "Added detail", true],
].filter(([, , possible]) => possible);

function showMenu(id, options, value, wanted = true) {
  const menu = byId(id);
  menu.parentNode.hidden = !wanted;
  // A menu that is filled anew closes, so leave one that is right.
  if (menu.textContent !== options.map(([, text]) => text).join("")) {
    menu.replaceChildren(...options.map(([key, text]) => new Option(text, key)));
  }
  if (menu.value !== String(value)) menu.value = value;
}

function showMenus() {
  const panel = data.panels[state.panel];
  const bands = data.bands.map((band, index) => [index, band.name]);
  const isComposite = ["colour", "infrared"].includes(state.mode);
  showMenu("panel", data.panels.map((one, index) => [index, one.title]), state.panel);
  for (const side of SIDES) showMenu(side, panel.layers.map((layer) => [layer.key, layer.name]), chosen(panel, side).key);
  showMenu("mode", MODES, state.mode);
  CHANNELS.forEach((id, channel) => showMenu(id, bands, isComposite ? state[state.mode][channel] : 0, isComposite));
  ["ndvi-red", "ndvi-nir"].forEach((id, index) => showMenu(id, bands, state.ndvi[index], state.mode === "ndvi"));
  showMenu("band", bands, state.band, lastBand > 0);
}

function watchMenus() {
  const watch = (id, changes) => byId(id).addEventListener("change", () => change(changes(byId(id).value)));
  watch("panel", (value) => freshView(+value));
  for (const id of [...SIDES, "mode"]) watch(id, (value) => ({ [id]: value }));
  CHANNELS.forEach((id, channel) => watch(id, (value) => ({ [state.mode]: state[state.mode].with(channel, +value) })));
  ["ndvi-red", "ndvi-nir"].forEach((id, index) => watch(id, (value) => ({ ndvi: state.ndvi.with(index, +value) })));
  watch("band", (value) => ({ band: +value }));
}

function showViewer(pixels) {
  const shown = display(pixels);
  const [left, right] = SIDES.map((side) => chosen(pixels, side));
  const parts = [[pictureOf(pixels, left, shown), 0], [pictureOf(pixels, right, shown), state.swipe / 100]];
  paint(picture, pixels, state.view, parts);
  for (const side of SIDES) byId(`${side}-caption`).replaceChildren(...labelled(chosen(pixels, side)));
  byId("left-caption").hidden = state.swipe === 0;
  byId("right-caption").hidden = state.swipe === 100;
  byId("shown").textContent = shown.words;
  showRamp(byId("ramp"), shown.ramp);
  byId("divider").style.left = `${state.swipe}%`;
  byId("swipe").setAttribute("aria-valuenow", Math.round(state.swipe));
  byId("draw").setAttribute("aria-pressed", state.drawing);
  picture.classList.toggle("held", state.drawing || state.view.zoom > 1);
  showMarks(pixels);
  showValues(pixels);
}

function showMarks(panel) {
  const { scale, toScreen } = placement(picture, panel, state.view);
  const points = state.line.map(([col, row]) => toScreen([col + 0.5, row + 0.5]));
  points.forEach(([x, y], index) => {
    Object.assign(ends[index].style, { left: `${x}px`, top: `${y}px` });
    ends[index].hidden = x < 0 || y < 0 || x > picture.clientWidth || y > picture.clientHeight;
    for (const line of byId("viewer").querySelectorAll("line")) {
      line.setAttribute(`x${index + 1}`, x);
      line.setAttribute(`y${index + 1}`, y);
    }
  });
  const [x, y] = toScreen(cursorPixel());
  Object.assign(byId("cursor").style, { left: `${x}px`, top: `${y}px`, width: `${scale}px`, height: `${scale}px` });
  byId("cursor").hidden = !state.cursor;
}

const cursorPixel = () => state.cursor ?? [Math.floor(state.view.x), Math.floor(state.view.y)];

// A value has no more digits than it is sure of, and its error is rounded up to cover that too.
function valueCell(value, error) {
  if (Number.isNaN(value)) return element("td", { className: "none" }, "nodata", element("small", {}));
  if (!error) return element("td", {}, String(+value.toPrecision(9)), element("small", {}));
  const digits = clamp(-Math.floor(Math.log10(error)), 0, 20);
  const bound = Math.ceil(error * 10 ** digits + 0.5) / 10 ** digits;
  return element("td", {}, value.toFixed(digits), element("small", {}, `±${bound.toFixed(digits)}`));
}

function ndviCell(pixels, layer, at) {
  const value = ndvi(pixels, layer)[at];
  const [reds, nirs] = state.ndvi.map((band) => {
    const [own, { error }] = [pixels.values(layer, band)[at], pixels.recipe(layer, band)];
    return [own - error, own + error];
  });
  const error = Math.max(...reds.flatMap((red) => nirs.map((nir) => Math.abs(ndviOf(red, nir) - value))));
  return error ? valueCell(value, error) : valueCell(+value.toFixed(3), 0);
}

function placeInWords(panel, [col, row]) {
  const [top, left] = panel.corner ?? [0, 0];
  const origin = !panel.corner ? " of the window" : withRole(panel, "pan") ? " of the pan" : "";
  const words = `row ${top + row}, column ${left + col}${origin}`;
  if (!panel.transform) return words;
  const [a, b, c, d, e, f] = panel.transform;
  const digits = clamp(1 - Math.floor(Math.log10(Math.hypot(a, d))), 0, 12);
  const [x, y] = [a * (col + 0.5) + b * (row + 0.5) + c, d * (col + 0.5) + e * (row + 0.5) + f];
  return `${words}; x ${x.toFixed(digits)}, y ${y.toFixed(digits)}`;
}

// The chosen layers and the truth, each once.
function compared(panel) {
  const layers = new Set([...SIDES.map((side) => chosen(panel, side)), withRole(panel, "truth")]);
  return [...layers].filter((layer) => layer && layer.role !== "pan");
}

function showValues(pixels) {
  const [col, row] = cursorPixel();
  const [at, layers, pan] = [row * pixels.width + col, compared(pixels), withRole(pixels, "pan")];
  const cell = (layer, band) => valueCell(pixels.values(layer, band)[at], pixels.recipe(layer, band).error);
  const line = (name, cells) => element("tr", {}, element("th", { className: "name", title: name }, name), ...cells);
  const rows = data.bands.map(({ name, unit }, band) => line(`${name}, ${unit}`, layers.map((layer) => cell(layer, band))));
  if (state.mode === "ndvi") rows.push(line("NDVI", layers.map((layer) => ndviCell(pixels, layer, at))));
  if (pan) rows.push(line("Pan, DN", [Object.assign(cell(pan, 0), { colSpan: layers.length || 1 })]));
  const head = line("", layers.map((layer) => element("th", {}, ...labelled(layer))));
  byId("values").replaceChildren(element("thead", {}, head), element("tbody", {}, ...rows));
  byId("place").textContent = placeInWords(pixels, [col, row]);
}
