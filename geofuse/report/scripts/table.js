// Sorts the ranking.
function sortBy(heading) {
  const was = heading.getAttribute("aria-sort");
  const order = was ? (was === "ascending" ? "descending" : "ascending") : heading.dataset.first || "ascending";
  const sign = order === "ascending" ? 1 : -1;
  const body = byId("ranking").tBodies[0];
  const rows = [...body.rows].sort((first, second) => {
    const [a, b] = [first, second].map((row) => row.cells[heading.cellIndex]);
    if (!a.dataset.value) return sign * a.firstChild.textContent.localeCompare(b.firstChild.textContent);
    return isNaN(a.dataset.value) - isNaN(b.dataset.value) || sign * (a.dataset.value - b.dataset.value);
  });
  body.append(...rows);
  for (const other of byId("headings").cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", order);
}
