"use strict";
const PRINTED_ROWS = 60, MANY_COLUMNS = 10, WIDE_SHARE = 0.55;
const collator = new Intl.Collator("en", { numeric: true });

function element(name, properties, ...children) {
  const node = Object.assign(document.createElement(name), properties);
  node.append(...children.filter(child => child !== null && child !== false && child !== ""));
  return node;
}

// Case and punctuation do not count: "nutlin 3a" and "nutlin3a" both find Nutlin-3a. A typed word must begin
// where a word of the text does, so "braf" does not find dabrafenib.
const wordsOf = text => text.normalize("NFKC").toLowerCase().match(/[\p{L}\p{M}]+|\p{N}+|\p{Extended_Pictographic}/gu) ?? [];
const spelled = text => wordsOf(text).join("");
const termsOf = text => text.split(/\s+/).map(spelled).filter(Boolean);
const tailsOf = text => wordsOf(text).map((_, i, all) => all.slice(i).join(""));
const begins = (tails, term) => tails.some(tail => tail.startsWith(term));

// A long name wraps after its punctuation, and not in the middle of a word.
function breakAtPunctuation(holder) {
  const walker = document.createTreeWalker(holder, NodeFilter.SHOW_TEXT), texts = [];
  while (walker.nextNode()) if (/\S{19}/.test(walker.currentNode.data)) texts.push(walker.currentNode);
  for (const text of texts) text.replaceWith(...text.data.split(/(?<=[_=,])/).flatMap(piece => [piece, element("wbr", {})]));
}

// On a phone a row is a card, in which each cell carries its heading.
function labelCells(table) {
  const headings = [...table.tHead.rows[0].cells].map(cell => cell.textContent);
  table.classList.toggle("cards", headings.length > 3);
  table.classList.toggle("tight", headings.length >= MANY_COLUMNS);
  for (const row of table.tBodies[0].rows) headings.forEach((text, i) => row.cells[i].dataset.heading = text);
  breakAtPunctuation(table.tBodies[0]);
  return table;
}

document.querySelectorAll("h1, p, li, figcaption").forEach(breakAtPunctuation);
for (const heading of document.querySelectorAll("section[id] > h2")) {
  document.querySelector("nav").append(element("a", { href: "#" + heading.parentNode.id }, heading.textContent));
}

// On a phone a wide figure's text is too small to read. It can be had at full size, and moved sideways.
for (const image of document.querySelectorAll(".picture img")) {
  if (image.style.getPropertyValue("--share") < WIDE_SHARE) continue;
  const button = element("button", { type: "button", className: "enlarge", ariaPressed: false }, "Enlarge");
  button.onclick = () => button.ariaPressed = button.ariaPressed !== "true";
  image.parentNode.before(button);
}

for (const box of document.querySelectorAll(".table")) {
  const body = labelCells(box.querySelector("table")).tBodies[0], headings = [...box.querySelectorAll("th")];
  const input = box.querySelector("input"), rows = [...body.rows], tails = new Map();
  const tailsIn = row => tails.get(row) ?? tails.set(row, [...row.cells].flatMap(cell => tailsOf(cell.textContent))).get(row);

  const filter = () => {
    const terms = termsOf(input?.value ?? "");
    let shown = 0;
    for (const row of body.rows) {
      row.hidden = !terms.every(term => begins(tailsIn(row), term));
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
  addEventListener("pageshow", filter); // going back fills the box again, without an input event
  filter();
}
