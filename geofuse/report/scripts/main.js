// Joins the parts, and draws the page whenever the state changes.
let latest = 0;

async function show() {
  const turn = ++latest;
  byId("inspect").setAttribute("aria-busy", true);
  try {
    const [shown, scored] = await openPanels(state.panel, truthPanel());
    await new Promise(requestAnimationFrame);
    if (turn !== latest) return;
    showMenus();
    showViewer(shown);
    showPlots(shown);
    showErrors(scored);
    for (const crop of document.querySelectorAll("#map button")) crop.setAttribute("aria-current", +crop.value === state.panel);
    byId("inspect").setAttribute("aria-busy", false);
  } catch (error) {
    const textContent = `The viewer needs a browser from 2023 or later. This one says: ${error.message}`;
    Object.assign(byId("trouble"), { hidden: false, textContent });
    throw error;
  }
}

function openInViewer(changes) {
  change(changes);
  byId("inspect").scrollIntoView();
  picture.focus({ preventScroll: true });
}

async function copyCommand() {
  getSelection().selectAllChildren(byId("command"));
  try {
    await navigator.clipboard.writeText(byId("command").textContent);
    byId("copy").textContent = "Copied";
  } catch {
    byId("copy").textContent = "Press Ctrl+C"; // the browser has not allowed it
  }
  setTimeout(() => (byId("copy").textContent = "Copy"), 2500);
}

const onClick = (selector, act) => document.querySelectorAll(selector).forEach((one) => one.addEventListener("click", () => act(one)));
onClick("#copy", copyCommand);
onClick("#headings th", sortBy);
onClick("#ranking tbody button", (button) => openInViewer({ right: `result ${button.textContent}` }));
onClick("#map button", (button) => openInViewer(freshView(+button.value)));
onClick("#open-truth", () => openInViewer(freshView(truthPanel())));
watchMenus();
watchPointers();
watchKeys();
watchTools();
for (const event of ["statechange", "pageshow", "resize"]) addEventListener(event, show);
