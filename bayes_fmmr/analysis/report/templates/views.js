// The index's view of each drug and feature, and the rows under its search. Names enter the page only as text nodes.
const LEADING_FIGURES = 4, FOUND_ROWS = 40, NAMED = 8, LONG_CELL = 30;
const [view, overview] = ["view", "overview"].map(id => document.getElementById(id)), TITLE = document.title;
for (const name of ["markers", "sets", "standings", "typeMarkers"]) {
  const columns = Object.entries(data[name]);
  data[name] = columns[0][1].map((_, i) => Object.fromEntries(columns.map(([column, cells]) => [column, cells[i]])));
}

const paragraph = (...children) => element("p", {}, ...children);
const aside = (...children) => element("p", { className: "aside" }, ...children);
const heading = text => element("h3", {}, text);
const link = (href, text) => element("a", { href }, text);
const viewLink = (kind, name) => link(viewAddress({ [kind]: name }), name);
const drugLink = d => viewLink("drug", data.drugs[d].name);
const featureLink = j => viewLink("feature", data.features[j]);
const typeLink = t => link(data.types[t].address, data.types[t].name);
const direction = row => element("span", { className: row.direction }, row.direction);
const joined = nodes => nodes.flatMap((node, i) => i ? [", ", node] : [node]);
const yes = value => value ? "yes" : "no";
const counted = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
const standsOut = marker => marker.confident || data.isMap;
const effect = m => data.isMap ? String(m.effect) : `${m.effect} (${m.lower} to ${m.upper})`;
const namesOf = m => [data.features[m.feature], ...(m.together_with ? m.together_with.split("; ") : [])];

// `columns` maps each heading to a function that gives a row's cell. `known` names one that the page makes needless.
function table(rows, columns, known) {
  const shown = Object.entries(columns).filter(([name, cell]) => cell && name !== known);
  const head = element("tr", {}, ...shown.map(([name]) => element("th", { scope: "col" }, name)));
  const body = rows.map(row => element("tr", {}, ...shown.map(([, cell]) => element("td", {}, cell(row)))));
  for (const cell of body.flatMap(row => [...row.cells])) cell.classList.toggle("long", cell.textContent.length > LONG_CELL);
  if (columns.Measurements) for (const row of [head, ...body]) row.lastChild.className = "control";
  return element("div", { className: "scroll drawn", tabIndex: 0 },
    labelCells(element("table", {}, element("thead", {}, head), element("tbody", {}, ...body))));
}

function figure(marker) {
  const image = evidence(marker), verdict = standsOut(marker) ? "" : " (not called)";
  const caption = element("figcaption", {}, featureLink(marker.feature), " and ", drugLink(marker.drug), ": ", direction(marker), verdict);
  breakAtPunctuation(caption);
  return image && element("figure", {}, caption, image);
}

// Figures with a legend of what they show. `show` puts one more in front.
function gallery(markers) {
  const figures = element("div", { className: "gallery" }, ...markers.map(figure)), legend = aside();
  const explain = () => legend.textContent = legendOf([...figures.querySelectorAll("svg")]);
  explain();
  return Object.assign(element("div", {}, figures, legend), {
    show(marker) {
      const drawn = figure(marker);
      if (!drawn) return;
      [...figures.children].find(other => other.firstChild.textContent === drawn.firstChild.textContent)?.remove();
      figures.prepend(drawn);
      explain();
      drawn.scrollIntoView({ block: "nearest" });
    },
  });
}

const showButton = (marker, figures) => marker.feature in data.values
  && element("button", { type: "button", onclick: () => figures.show(marker) }, "Show");

const markerTable = (markers, figures, known) => table(markers, {
  Feature: m => element("span", {}, featureLink(m.feature), m.together_with && ` (with ${m.together_with})`),
  Drug: m => drugLink(m.drug),
  Direction: direction,
  Called: !data.isMap && (m => yes(m.confident)),
  Doubt: !data.isMap && (m => m.screen_lfsr < 0.001 ? "<0.001" : String(m.screen_lfsr)),
  Slope: m => String(m.slope),
  Effect: effect,
  Measurements: figures && (m => showButton(m, figures)),
}, known);

// These rows, each with the other features of its set.
function setParts(rows, figures, known) {
  const key = row => `${row.group}: ${row.set}`, keys = new Set(rows.map(key));
  const whole = data.sets.filter(row => keys.has(key(row))), shown = figures ? whole : rows.slice(0, FOUND_ROWS);
  return rows.length ? [heading("Credible sets"),
    paragraph("Each set is likely to hold a true marker of the drug.",
      whole.some(row => row.size > 1) && " Where its features go together, the data cannot say which."),
    table(shown, {
      Feature: row => featureLink(row.feature), Drug: row => drugLink(row.drug), Direction: direction,
      Probability: row => String(row.probability), Set: key, "Features in the set": row => String(row.size),
      Measurements: figures && (row => showButton(data.markers.find(m => m.feature === row.feature && m.drug === row.drug) ?? row, figures)),
    }, known)] : [];
}

// A set of one called feature would only repeat its row.
function markerParts(markers, sets, none, known) {
  const leading = markers.filter(standsOut), figures = gallery((leading.length ? leading : sets).slice(0, LEADING_FIGURES));
  return [!leading.length && paragraph(none),
    ...(markers.length ? [markerTable(markers, figures, known), aside(document.getElementById("columns").textContent)] : []),
    figures, ...setParts(sets.filter(row => row.size > 1 || !leading.some(m => m.feature === row.feature && m.drug === row.drug)), figures, known)];
}

function standingParts(rows) {
  return [table(rows, {
    "Cancer type": row => typeLink(row.cancer_type), Direction: row => row.confident ? direction(row) : "no sure difference",
    "Lines tested": row => String(row.tested),
    Percentile: row => `${row.percentile.toFixed(0)} (${row.lower.toFixed(0)} to ${row.upper.toFixed(0)})`,
    "For the other drugs": data.drugs.length > 1 && (row => row.general_percentile?.toFixed(0) ?? ""),
    Specific: data.drugs.length > 1 && (row => yes(row.specific)),
  }), aside("The percentile is where a typical line of the type stands among all those tested; high is resistant.",
    data.drugs.length > 1 && " A specific difference goes beyond the type's general level over the other drugs.")];
}

// What holds in one cancer type, for the drug or the feature that `own` picks.
function typeParts(t, own, known) {
  const here = row => row.cancer_type === t && own(row), standings = data.standings.filter(here), markers = data.typeMarkers.filter(here);
  return [element("h3", {}, "In ", typeLink(t)), ...(standings.length ? standingParts(standings) : []),
    paragraph(markers.length ? "The largest effects in this type's lines:" : "No effect is called in this type's lines."),
    markers.length > 0 && table(markers, {
      Feature: m => featureLink(m.feature), Drug: m => drugLink(m.drug), Direction: direction, Effect: effect,
      Carriers: markers.some(m => m.carriers !== null) && (m => String(m.carriers ?? "")),
      "Stronger than elsewhere": !data.isMap && (m => m.specific ? "yes" : "not surely"),
    }, known)];
}

function storyParts(wanted) {
  const told = data.stories.filter(wanted).map(story => element("li", {}, story.text));
  told.forEach(breakAtPunctuation);
  return told.length ? [heading("Dependencies"), element("ul", { className: "findings" }, ...told)] : [];
}

function relativesOf(drug) {
  const named = ([other, r, measured]) => element("span", {}, drugLink(other), data.lessCommon ? ` (${r}; as measured, ${measured})` : ` (${measured})`);
  return drug.relatives.length > 0 && paragraph(data.lessCommon
    ? "Once what most drugs share is taken out, such as general sensitivity, responses correlate most with "
    : "As measured, responses correlate most with ", ...joined(drug.relatives.map(named)), ".");
}

function drugView({ drug: d, feature: j, type: t }) {
  const drug = data.drugs[d], own = row => row.drug === d, standings = data.standings.filter(row => own(row) && row.confident);
  const asked = row => own(row) && (j === undefined || namesOf(row).includes(data.features[j]));
  const none = j === undefined ? "No marker is called for this drug." : "This feature is not called for this drug.";
  return [
    j === undefined && t === undefined && drug.lead && element("p", { className: "lead" }, drug.lead),
    paragraph(drug.target && `Target: ${drug.target}. `, drug.pathway && `Pathway: ${drug.pathway}. `,
      `Tested in ${counted(drug.y.filter(y => y !== null).length, "line")}, and fitted in `, link(drug.address, `group ${drug.group}`), "."),
    drug.warnings.length > 0 && element("div", { className: "box warning" }, ...drug.warnings.map(text => paragraph(text))),
    ...(t === undefined ? [relativesOf(drug)] : typeParts(t, own, "Drug")),
    ...storyParts(story => story.drugs.includes(drug.name) && t === undefined && (j === undefined || story.gates.includes(data.features[j]))),
    j === undefined ? heading(t === undefined ? "What marks this drug?" : "What marks this drug over all lines?")
      : element("h3", {}, "Does ", featureLink(j), " mark ", drugLink(d), "?"),
    ...markerParts(data.markers.filter(asked), data.sets.filter(asked), none, "Drug"),
    ...(standings.length ? [heading("Cancer types that differ from the rest"), ...standingParts(standings)] : []),
  ];
}

function featureView({ feature: j, type: t }) {
  const name = data.features[j], own = row => "feature" in row && namesOf(row).includes(name), sets = data.sets.filter(own);
  // A gene is often several features, and a drug's target too.
  const gene = spelled(name.replace(/[_.](mut|cnv)$/i, ""));
  const named = (title, chosen) => chosen.length > 0 && paragraph(title, ...joined(chosen.slice(0, NAMED).map(entry =>
    element("span", {}, link(entry.address, entry.name), entry.kind === "feature" && entry.detail && ` (${entry.detail})`))), ".");
  const types = data.typesMarked[j];
  const none = types ? "It is no marker within a cancer type."
    : sets.length ? "It is called for no drug, but is in a credible set." : "This feature is in the screen, and is called for no drug.";
  return [
    types && paragraph("This feature only tells cancer types apart. See ", ...joined(types.map(typeLink)), "."),
    named("Also under this name: ", entries.filter(entry => entry.kind === "feature" && entry.name !== name && spellsWords(entry.tails, gene))),
    named("Drugs that target it: ", entries.filter(entry => spellsWords(entry.others, gene))),
    ...(t === undefined ? [] : typeParts(t, own, "Feature")),
    heading(t === undefined ? "Which drugs does it mark?" : "Which drugs does it mark over all lines?"),
    ...markerParts(data.markers.filter(own), sets, none),
    ...storyParts(story => story.gates.includes(name)),
  ];
}

function route() {
  const lists = { drug: data.drugs.map(drug => drug.name), feature: data.features, type: data.types.map(type => type.name) };
  const asked = [...new URLSearchParams(location.hash.slice(1))].filter(([kind]) => Object.hasOwn(lists, kind));
  const wanted = Object.fromEntries(asked), name = pairName(wanted), open = "drug" in wanted || "feature" in wanted;
  overview.hidden = !(view.hidden = !open);
  document.title = open ? `${name} · ${TITLE}` : TITLE;
  if (!open) return document.getElementById(location.hash.slice(1))?.scrollIntoView();
  const at = Object.fromEntries(asked.map(([kind, name]) => [kind, lists[kind].indexOf(name)]));
  const unknown = Object.keys(at).find(kind => at[kind] < 0), title = element("h2", {}, name);
  const parts = unknown ? [paragraph(`This screen has no such ${KINDS[unknown].toLowerCase()}.`)] : ("drug" in at ? drugView : featureView)(at);
  breakAtPunctuation(title);
  view.replaceChildren(element("div", {}, title, element("p", { className: "aside control" }, link("#", "Back to the whole screen")), ...parts.filter(Boolean)));
  scrollTo(0, 0);
}

// The rows of what the search found: the calls first, and then in the order of the options.
function foundRows(options) {
  const places = new Map(options.map((option, i) => [JSON.stringify(option.kind ? [option.kind, option.name] : [option.feature, option.drug]), i]).reverse());
  const placeOf = row => {
    const drug = data.drugs[row.drug].name;
    const keys = [["drug", drug], [null, drug], ...namesOf(row).flatMap(name => [["feature", name], [name, null], [name, drug]])];
    return Math.min(...keys.map(key => places.get(JSON.stringify(key)) ?? Infinity));
  };
  const pick = rows => rows.map(row => ({ row, place: placeOf(row) })).filter(hit => hit.place < Infinity)
    .sort((a, b) => (b.row.confident ?? 0) - (a.row.confident ?? 0) || a.place - b.place).map(hit => hit.row);
  const markers = pick(data.markers), called = new Set(markers.filter(standsOut).map(m => `${m.feature} ${m.drug}`));
  const { type, drug, feature } = options[0];
  const asked = row => drug ? data.drugs[row.drug].name === drug : "feature" in row && namesOf(row).includes(feature);
  return [...(type ? typeParts(data.types.findIndex(each => each.name === type), asked) : []),
    markers.length > 0 && heading("Effects over all lines"), markers.length > 0 && markerTable(markers.slice(0, FOUND_ROWS)),
    markers.length > FOUND_ROWS && aside(`The first ${FOUND_ROWS} of ${markers.length}. Add a word, or open a name above.`),
    ...setParts(pick(data.sets).filter(row => !called.has(`${row.feature} ${row.drug}`)))];
}

const strongest = new Map();
for (const marker of data.markers.filter(m => standsOut(m) && data.values[m.feature] && data.values[m.feature].kind !== "tissue")) {
  if (strongest.size < LEADING_FIGURES && !strongest.has(marker.feature)) strongest.set(marker.feature, marker);
}
document.getElementById("leading").append(gallery([...strongest.values()]));
addEventListener("hashchange", route);
route();
startSearch(foundRows);
