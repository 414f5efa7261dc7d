// All that the reader has chosen. Menus, captions and pictures are drawn from this alone, so they cannot disagree.
const lastBand = data.bands.length - 1;
const fitted = (panel) => ({ zoom: 1, x: panel.width / 2, y: panel.height / 2 });

function freshView(index) {
  const panel = data.panels[index];
  const line = [0.2, 0.8].map((share) => [Math.floor(share * panel.width), Math.floor(0.4 * panel.height)]);
  return { panel: index, view: fitted(panel), line, cursor: null };
}

const firstState = () => ({
  ...freshView(0),
  left: "input",
  right: withRole(data.panels[0], "result").key,
  mode: lastBand > 1 ? "colour" : "band",
  colour: data.colour,
  infrared: [data.known.nir, data.known.red, data.known.green],
  ndvi: [data.known.red ?? Math.max(lastBand - 1, 0), data.known.nir ?? lastBand],
  band: data.colour[0],
  swipe: 50,
  drawing: false,
});
const state = firstState();

// The history keeps it for Back and for a reload, unless the file has been written anew since.
const edition = byId("data").textContent.length;
if (history.state?.edition === edition) Object.assign(state, history.state.state);
const remember = () => history.replaceState({ edition, state }, "");

let rememberSoon;
function change(changes) {
  Object.assign(state, changes);
  clearTimeout(rememberSoon);
  rememberSoon = setTimeout(remember, 300); // browsers refuse a flood of these
  dispatchEvent(new Event("statechange"));
}
for (const event of ["beforeunload", "hashchange"]) addEventListener(event, remember);

// A window that lacks the chosen layer shows its input.
const chosen = (panel, side) => panel.layers.find((layer) => layer.key === state[side]) ?? withRole(panel, "input");
