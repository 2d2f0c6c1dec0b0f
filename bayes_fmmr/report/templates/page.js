"use strict";
const PRINTED_ROWS = 60, MANY_COLUMNS = 10, MANY_LETTERS = 65, WIDE_FIGURE = 480;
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
const tailsOf = text => wordsOf(text).map((_, i, all) => all.slice(i).join(""));

// A long name wraps after its punctuation, and not in the middle of a word.
function breakAtPunctuation(holder) {
  const walker = document.createTreeWalker(holder, NodeFilter.SHOW_TEXT), texts = [];
  while (walker.nextNode()) if (/\S{19}/.test(walker.currentNode.data)) texts.push(walker.currentNode);
  for (const text of texts) text.replaceWith(...text.data.split(/(?<=[_=,])/).flatMap(piece => [piece, element("wbr", {})]));
}

// On a phone a row is a card, in which each cell carries its heading.
function labelCells(table) {
  const headings = [...table.tHead.rows[0].cells].map(cell => cell.textContent);
  table.classList.toggle("cards", headings.length > (table.querySelector("td.long") ? 2 : 3));
  table.classList.toggle("tight", headings.length >= MANY_COLUMNS);
  table.classList.toggle("crowded", headings.join("").length > MANY_LETTERS);
  for (const row of table.tBodies[0].rows) headings.forEach((text, i) => row.cells[i].dataset.heading = text);
  breakAtPunctuation(table);
  return table;
}

document.querySelectorAll("h1, p, li, figcaption").forEach(breakAtPunctuation);
for (const heading of document.querySelectorAll("section[id] > h2")) {
  document.querySelector("nav").append(element("a", { href: "#" + heading.parentNode.id }, heading.textContent));
}

function download(name, text, type) {
  const file = name.replace(/[^\p{L}\p{N}.]+/gu, "-").slice(-80);
  element("a", { href: URL.createObjectURL(new Blob([text], { type })), download: file }).click();
}

// Every figure can be saved. On a phone a wide one's text is too small, so it can be had at full size.
function addTools(picture) {
  const image = picture.querySelector("svg");
  const save = element("button", { type: "button" }, "Save as SVG");
  save.onclick = () => download(`${image.ariaLabel}.svg`, new XMLSerializer().serializeToString(image), "image/svg+xml");
  const enlarge = element("button", { type: "button", className: "enlarge", ariaPressed: false }, "Enlarge");
  enlarge.onclick = () => enlarge.ariaPressed = picture.classList.toggle("enlarged");
  picture.append(element("div", { className: "tools" }, image.viewBox.baseVal.width > WIDE_FIGURE && enlarge, save));
}

// Text that a spreadsheet would run as a formula gets an apostrophe, as in the CSV files.
const csvField = text => `"${(/^\s*[=+\-@]/.test(text) && isNaN(text) ? "'" + text : text).replaceAll('"', '""')}"`;
const plainText = cell => cell.className === "number" ? cell.textContent.replaceAll(",", "") : cell.textContent;
const asCsv = rows => rows.map(row => [...row.cells].map(cell => csvField(plainText(cell))).join(",")).join("\n");

// "3" or "1+3" asks for clusters, in a table that has them. Other words are sought in names, never in numbers.
function rowTest(text, kinds) {
  const column = kinds.indexOf("clusters"), words = text.split(/\s+/).filter(Boolean);
  const isClusters = word => column >= 0 && /^\d{1,2}(\+\d{0,2})*$/.test(word);
  const clusters = words.filter(isClusters).flatMap(word => word.split("+")).filter(Boolean);
  const terms = words.filter(word => !isClusters(word)).map(spelled).filter(Boolean);
  const tailsIn = row => row.tails ??= [...row.cells].flatMap((cell, i) => kinds[i] === "number" ? [] : tailsOf(cell.textContent));
  return row => clusters.every(name => row.cells[column].textContent.split("+").includes(name))
    && terms.every(term => tailsIn(row).some(tail => tail.startsWith(term)));
}

function enliven(box) {
  const table = labelCells(box.querySelector("table")), body = table.tBodies[0], rows = [...body.rows];
  const headings = [...table.tHead.rows[0].cells], kinds = headings.map(heading => heading.className), input = box.querySelector("input");

  function filter() {
    const isWanted = rowTest(input?.value ?? "", kinds);
    let shown = 0;
    for (const row of rows) {
      row.hidden = !isWanted(row);
      row.classList.toggle("beyond", !row.hidden && ++shown > PRINTED_ROWS);
    }
    if (input) box.querySelector("output").value = `${shown} of ${rows.length} rows`;
  }

  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach(other => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const number = text => Number(text.replace("inf", "Infinity"));
    rows.sort((first, second) => {
      const a = plainText(first.cells[column]), b = plainText(second.cells[column]);
      if (!a || !b) return !a - !b; // empty cells stay last
      return sign * (kinds[column] === "number" ? number(a) - number(b) || 0 : collator.compare(a, b));
    });
    body.replaceChildren(...rows);
    filter();
  }));

  const save = () => download(`${box.id}.csv`, asCsv([...table.rows].filter(row => !row.hidden)), "text/csv");
  input?.parentNode.append(" ", element("button", { type: "button", onclick: save }, "Save as CSV"));
  input?.addEventListener("input", filter);
  addEventListener("pageshow", filter); // going back fills the box again, without an input event
  filter();
}

document.querySelectorAll(".picture").forEach(addTools);
document.querySelectorAll(".table").forEach(enliven);
document.querySelector("#search[data-index]")?.addEventListener("keydown", ({ key, target }) => {
  if (key === "Enter" && target.value.trim()) location.href = `${target.dataset.index}#open=${encodeURIComponent(target.value)}`;
});
