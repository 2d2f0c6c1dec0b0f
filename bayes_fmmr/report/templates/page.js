"use strict";
const PRINTED_ROWS = 60;
const collator = new Intl.Collator("en", { numeric: true });

for (const heading of document.querySelectorAll("section[id] > h2")) {
  const link = Object.assign(document.createElement("a"), { href: "#" + heading.parentNode.id });
  link.textContent = heading.textContent;
  document.querySelector("nav").append(link);
}

// A long name wraps after its punctuation, and not in the middle of a word.
for (const cell of document.querySelectorAll("td.long")) {
  const holder = cell.firstElementChild ?? cell, words = cell.textContent.match(/\S*\s*/g);
  const pieces = words.flatMap(word => word.length > 18 ? word.match(/[^_=,]*[_=,]?/g) : word);
  holder.replaceChildren(...pieces.flatMap(piece => [piece, document.createElement("wbr")]));
}

for (const box of document.querySelectorAll(".table")) {
  const body = box.querySelector("tbody"), headings = [...box.querySelectorAll("th")];
  const input = box.querySelector("input"), rows = [...body.rows];
  const texts = new Map(rows.map(row => [row, [...row.cells].map(cell => cell.textContent).join(" ").toLowerCase()]));

  const filter = () => {
    const words = (input?.value ?? "").toLowerCase().split(/\s+/);
    let shown = 0;
    for (const row of body.rows) {
      row.hidden = !words.every(word => texts.get(row).includes(word));
      row.classList.toggle("beyond", !row.hidden && ++shown > PRINTED_ROWS);
    }
    if (input) box.querySelector("output").value = `${shown} of ${rows.length} rows`;
  };

  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach(other => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const value = cell => Number(cell.dataset.value.replace("inf", "Infinity"));
    rows.sort((first, second) => {
      const a = first.cells[column], b = second.cells[column];
      if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent; // empty cells stay last
      return sign * (a.dataset.value ? value(a) - value(b) || 0 : collator.compare(a.textContent, b.textContent));
    });
    body.replaceChildren(...rows);
    filter();
  }));

  input?.addEventListener("input", filter);
  filter();
}
