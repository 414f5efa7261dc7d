// Draws pictures on a canvas at a zoom and a place, with a scale bar. A view's x and y are the pixel in the middle.
const LARGEST_PIXEL = 64; // on the screen

const fitScale = (canvas, panel) => Math.min(canvas.clientWidth / panel.width, canvas.clientHeight / panel.height) || 1;

// Keeps the picture on the canvas.
function heldView(canvas, panel, view) {
  const zoom = clamp(view.zoom, 1, Math.max(LARGEST_PIXEL / fitScale(canvas, panel), 1));
  const held = (middle, room, size) => {
    const half = Math.min(room / (zoom * fitScale(canvas, panel)), size) / 2;
    return clamp(middle, half, size - half);
  };
  return { zoom, x: held(view.x, canvas.clientWidth, panel.width), y: held(view.y, canvas.clientHeight, panel.height) };
}

function placement(canvas, panel, view) {
  const { zoom, x, y } = heldView(canvas, panel, view);
  const scale = zoom * fitScale(canvas, panel);
  const [left, top] = [canvas.clientWidth / 2 - scale * x, canvas.clientHeight / 2 - scale * y];
  return {
    scale,
    toScreen: ([col, row]) => [left + scale * col, top + scale * row],
    toImage: ([across, down]) => [(across - left) / scale, (down - top) / scale],
  };
}

// Each of `parts` is a picture, and the share of the width from which it covers those before it.
function paint(canvas, panel, view, parts) {
  const { scale, toScreen } = placement(canvas, panel, view);
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  Object.assign(canvas, { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) });
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.imageSmoothingEnabled = scale * devicePixelRatio < 1;
  for (const [picture, from] of parts) {
    context.beginPath();
    context.rect(Math.round(from * width), 0, width, height);
    context.clip();
    context.drawImage(picture, ...toScreen([0, 0]), scale * panel.width, scale * panel.height);
  }
  const unit = panel.metres?.[1] ?? 1;
  const length = roundBelow(Math.max(width / 4 / scale, 1) * unit);
  const ruler = canvas.parentNode.querySelector(".ruler");
  ruler.style.width = `${(scale * length) / unit}px`;
  ruler.textContent = !panel.metres ? `${length} px` : length < 1000 ? `${length} m` : `${length / 1000} km`;
}
