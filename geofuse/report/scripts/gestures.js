// Mouse, touch and keys on the viewer. Each only changes the state.
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const SWIPE_STEP = 5; // per cent
const KEY_STEP = 16; // pixels of the screen

const current = () => data.panels[state.panel];
const placed = () => placement(picture, current(), state.view);
const middle = () => [picture.clientWidth / 2, picture.clientHeight / 2];
const held = ([col, row]) => [clamp(Math.floor(col), 0, current().width - 1), clamp(Math.floor(row), 0, current().height - 1)];
const pixelAt = (point) => held(placed().toImage(point));

function pointOf(event) {
  const box = picture.getBoundingClientRect();
  return [event.clientX - box.left, event.clientY - box.top];
}

// Zooms, and brings the ground that was at one point of the screen to another.
function moveView(factor, from = middle(), to = from) {
  const [col, row] = placed().toImage(from);
  const { zoom } = heldView(picture, current(), { ...state.view, zoom: state.view.zoom * factor });
  const scale = zoom * fitScale(picture, current());
  const view = { zoom, x: col + (middle()[0] - to[0]) / scale, y: row + (middle()[1] - to[1]) / scale };
  change({ view: heldView(picture, current(), view) });
}

function onDrag(target, move) {
  target.addEventListener("pointerdown", (event) => target.setPointerCapture(event.pointerId));
  target.addEventListener("pointermove", (event) => target.hasPointerCapture(event.pointerId) && move(event));
}

// `act` returns false for a key that is not its own.
function onKey(target, act) {
  target.addEventListener("keydown", (event) => {
    if (!event.ctrlKey && !event.metaKey && !event.altKey && act(event) !== false) event.preventDefault();
  });
}

// Moves a pixel by an arrow key, by just one with Shift, and the view with it where it would leave the screen.
function nudged(pixel, event) {
  const step = event.shiftKey ? 1 : Math.max(Math.round(KEY_STEP / placed().scale), 1);
  const moved = held(pixel.map((value, axis) => value + step * ARROWS[event.key][axis]));
  const point = placed().toScreen(moved.map((value) => value + 0.5));
  moveView(1, point, point.map((value, axis) => clamp(value, KEY_STEP, 2 * middle()[axis] - KEY_STEP)));
  return moved;
}

function watchPointers() {
  const down = new Map();
  const centre = (points) => [0, 1].map((axis) => mean(points.map((point) => point[axis])));
  const spread = ([first, second]) => (second ? Math.hypot(first[0] - second[0], first[1] - second[1]) || 1 : 1);
  let start;
  picture.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    picture.setPointerCapture(event.pointerId);
    down.set(event.pointerId, pointOf(event));
    start = pixelAt(pointOf(event));
    change({ cursor: start, drawing: state.drawing || event.shiftKey });
  });
  picture.addEventListener("pointermove", (event) => {
    const [point, before] = [pointOf(event), [...down.values()]];
    if (!down.has(event.pointerId)) return change({ cursor: pixelAt(point) });
    const after = [...down.set(event.pointerId, point).values()];
    if (state.drawing) change({ line: [start, pixelAt(point)] });
    else moveView(spread(after) / spread(before), centre(before), centre(after));
  });
  picture.addEventListener("lostpointercapture", (event) => down.delete(event.pointerId) && change({ drawing: false }));
  picture.addEventListener("dblclick", (event) => moveView(2, pointOf(event)));
  const wheel = (event) => {
    if (event.deltaY >= 0 && state.view.zoom === 1) return; // the page scrolls on
    event.preventDefault();
    moveView(2 ** (-clamp(event.deltaY * (event.deltaMode ? 30 : 1), -150, 150) / 200), pointOf(event));
  };
  picture.addEventListener("wheel", wheel, { passive: false });
  onDrag(byId("swipe"), (event) => change({ swipe: clamp((100 * pointOf(event)[0]) / picture.clientWidth, 0, 100) }));
  ends.forEach((end, index) => onDrag(end, (event) => change({ line: state.line.with(index, pixelAt(pointOf(event))) })));
}

function watchKeys() {
  onKey(picture, (event) => {
    const factor = { "+": 2, "=": 2, "-": 0.5, 0: 0 }[event.key];
    if (!(event.key in ARROWS) && factor === undefined) return false;
    const cursor = event.key in ARROWS ? nudged(cursorPixel(), event) : cursorPixel();
    moveView(factor ?? 1, placed().toScreen(cursor.map((value) => value + 0.5)), middle());
    return change({ cursor });
  });
  onKey(byId("swipe"), ({ key }) => {
    const steps = key in ARROWS ? ARROWS[key][0] - ARROWS[key][1] : { Home: -100, End: 100 }[key];
    return steps !== undefined && change({ swipe: clamp(state.swipe + SWIPE_STEP * steps, 0, 100) });
  });
  ends.forEach((end, index) => {
    onKey(end, (event) => event.key in ARROWS && change({ line: state.line.with(index, nudged(state.line[index], event)) }));
  });
}

function watchTools() {
  for (const [id, factor] of [["zoom-in", 2], ["zoom-out", 0.5], ["fit", 0]]) {
    byId(id).addEventListener("click", () => moveView(factor));
  }
  byId("draw").addEventListener("click", (event) => {
    if (event.detail) return change({ drawing: !state.drawing });
    // Keys cannot drag, so they get a line across the view, whose ends they can move.
    change({ line: [0.5, 1.5].map((share) => pixelAt([share * middle()[0], middle()[1]])) });
    ends[0].hidden = false;
    ends[0].focus();
  });
}
