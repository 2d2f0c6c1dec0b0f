// The index's views of a drug, a gene, a feature and a line. Names enter the page only as text nodes.
const LEADING_FIGURES = 4, NAMED = 12, LONG_CELL = 30;
const data = JSON.parse(document.getElementById("data").textContent), words = data.words;
const [view, overview] = ["view", "overview"].map(id => document.getElementById(id)), TITLE = document.title;

function asRows(columns) {
  const entries = Object.entries(columns);
  return entries[0][1].map((_, i) => Object.fromEntries(entries.map(([name, cells]) => [name, cells[i]])));
}
for (const name of ["drugs", "types", "groups", "lines", "markers", "sets", "typeMarkers", "stories"]) data[name] = asRows(data[name]);

// TP53, TP53_mut, TP53.CNV, "TP53 (7157)" and gain_12_(ATP1B2,TP53) are all features of the gene TP53.
function genesOf(name) {
  const listed = /\(([^()]*[a-z][^()]*)\)$/i.exec(name)?.[1];
  if (listed && /^(gain|loss|amp|del)/i.test(name)) return listed.split(/\s*,\s*/);
  return [name.replace(/ \(\d+\)/, "").replace(/[ _.:](mut|mutation|cnv|cn|amp|del|gain|loss|fusion|expr|expression)$/i, "") || name];
}
const genes = new Map();
data.features.forEach((name, j) => genesOf(name).forEach(gene => genes.set(gene, [...genes.get(gene) ?? [], j])));

// What only one group's drugs need is in a script beside its page. Without that file, the view is shorter.
const details = new Map();
function receiveDetails(found) {
  details.get(found.group).resolve({ ...found, standings: asRows(found.standings) });
}
function detailsOf(group) {
  if (!details.has(group)) {
    const waiting = {};
    waiting.promise = new Promise(resolve => waiting.resolve = resolve);
    details.set(group, waiting);
    const onerror = () => waiting.resolve({ warnings: [], leads: {}, relatives: {}, standings: [], figures: [] });
    document.head.append(element("script", { src: data.groups[group].address.replace(/html$/, "js"), onerror }));
  }
  return details.get(group).promise;
}

const viewAddress = names => "#" + Object.entries(names).map(([kind, name]) => `${kind}=${encodeURIComponent(name)}`).join("&");
const viewName = ({ gene, feature, drug, type, line }) => [gene, feature, drug, line].filter(Boolean).join(" and ") + (type ? ` in ${type}` : "");
const paragraph = (...children) => element("p", {}, ...children);
const aside = (...children) => element("p", { className: "aside" }, ...children);
const heading = (...children) => element("h3", {}, ...children);
const link = (href, text) => element("a", { href }, text);
const viewLink = (kind, name) => link(viewAddress({ [kind]: name }), name);
const drugLink = d => viewLink("drug", data.drugs[d].name);
const featureLink = j => viewLink("feature", data.features[j]);
const typeLink = t => link(data.types[t].address, data.types[t].name);
const direction = row => element("span", { className: row.direction }, words[row.direction][0]);
const trait = row => element("span", { className: row.direction }, words[row.direction][1]);
const joined = nodes => nodes.flatMap((node, i) => i ? [", ", node] : [node]);
const counted = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
const capital = text => text[0].toUpperCase() + text.slice(1);
const isCall = marker => marker.confident || data.isMap;
const effect = m => data.isMap ? String(m.effect) : `${m.effect} (${m.lower} to ${m.upper})`;
const isAbout = (row, features) => [row.feature, ...data.collinear[row.feature] ?? []].some(j => features.includes(j));
const folded = (title, ...children) => element("details", {}, element("summary", {}, title), ...children);

// `columns` maps each heading to a function that gives a row's cell, or to false.
function table(rows, columns) {
  const shown = Object.entries(columns).filter(([, cell]) => cell);
  const head = element("tr", {}, ...shown.map(([name]) => element("th", { scope: "col" }, name)));
  const body = rows.map(row => element("tr", {}, ...shown.map(([, cell]) => element("td", {}, cell(row)))));
  for (const cell of body.flatMap(row => [...row.cells])) cell.classList.toggle("long", cell.textContent.length > LONG_CELL);
  return element("div", { className: "scroll", tabIndex: 0 }, labelCells(element("table", {}, element("thead", {}, head), element("tbody", {}, ...body))));
}

function featureCell(row) {
  const others = data.collinear[row.feature];
  return element("div", {}, featureLink(row.feature), !!others && folded(`with ${others.length} collinear`, others.map(j => data.features[j]).join(", ")));
}

// Only a call has a direction: that of any other effect may be chance.
const markerTable = (markers, at) => table(markers, {
  Feature: featureCell,
  [capital(words.drug)]: at.drug === undefined && (m => drugLink(m.drug)),
  Direction: isCall(markers[0]) && direction,
  Effect: effect,
  "Screen lfsr": !data.isMap && (m => m.screen_lfsr < 0.001 ? "<0.001" : String(m.screen_lfsr)),
});

async function gallery(rows) {
  const found = await Promise.all(rows.slice(0, LEADING_FIGURES).map(async row =>
    (await detailsOf(data.drugs[row.drug].group)).figures.find(each => each.feature === row.feature && each.drug === row.drug)));
  const figures = found.filter(Boolean).map(each => {
    const pictures = each.images.filter(Boolean).map(innerHTML => element("div", { className: "picture", innerHTML }));
    pictures.forEach(addTools);
    return element("figure", {}, element("div", { className: "pictures" }, ...pictures),
      element("figcaption", {}, featureLink(each.feature), " and ", trait(each), ` ${words.to} `, drugLink(each.drug)));
  });
  return figures.length ? [element("div", { className: "gallery" }, ...figures), aside(document.getElementById("legend").textContent)] : [];
}

// The calls first, then their measurements, the credible sets that say more, and the effects that are not called.
async function markerParts(isWanted, at, none) {
  const markers = data.markers.filter(isWanted), calls = markers.filter(isCall), others = markers.filter(m => !isCall(m));
  const key = row => `${row.drug} ${row.set}`;
  const own = data.sets.filter(isWanted);
  const keys = new Set(own.map(key)), sets = new Map();
  for (const row of data.sets.filter(row => keys.has(key(row)))) sets.set(key(row), [...sets.get(key(row)) ?? [], row]);
  const members = rows => element("span", {}, ...joined(rows.map(row => element("span", {}, featureLink(row.feature), ` (${row.probability})`))),
    rows[0].size > rows.length && ` and ${rows[0].size - rows.length} more`);
  return [
    calls.length ? markerTable(calls, at) : paragraph(none),
    calls.length > 0 && aside(`The effect is the change in the response for one unit of the feature, in the average ${words.line}.`,
      data.isMap ? " It is a MAP's estimate, and may be chance." : " Brackets hold 90% of its posterior. The screen lfsr is the probability that the feature is no marker in this direction."),
    ...await gallery(calls.length ? calls : [...sets.values()].map(rows => rows[0])),
    ...(sets.size ? [heading("Credible sets"), paragraph(`Each set is likely to hold a true marker of the ${words.drug}. Where its features go together, the data cannot say which.`),
      table([...sets.values()], { "Features (probability)": members, [capital(words.drug)]: at.drug === undefined && (rows => drugLink(rows[0].drug)), Direction: rows => direction(rows[0]) })] : []),
    others.length > 0 && folded(`${counted(others.length, "effect")} with some evidence, but not called`, markerTable(others, at)),
  ];
}

function standingParts(rows) {
  const hasOthers = data.drugs.length > 1;
  return [table(rows, {
    "Cancer type": row => typeLink(row.cancer_type),
    Direction: row => row.confident ? direction(row) : "no sure difference",
    Tested: row => String(row.tested),
    Percentile: row => `${row.percentile.toFixed(0)} (${row.lower.toFixed(0)} to ${row.upper.toFixed(0)})`,
    [`For the other ${words.drug}s`]: hasOthers && (row => row.general_percentile?.toFixed(0) ?? ""),
    Specific: hasOthers && (row => row.specific ? "yes" : "no"),
  }), aside(`The percentile is where a typical ${words.line} of the type stands among all those tested; high is ${words.resistant[0]}.`,
    hasOthers && ` A specific difference goes beyond the type's general level over the other ${words.drug}s.`)];
}

function typeParts(isWanted, at, standings) {
  const markers = data.typeMarkers.filter(row => row.cancer_type === at.type && isWanted(row));
  return [heading("In ", typeLink(at.type)), ...(standings.length ? standingParts(standings) : []),
    paragraph(markers.length ? "The largest effects in this type. They are not shrunk, and so are often larger than the screen's:" : "No effect is called in this type."),
    markers.length > 0 && table(markers, {
      Feature: featureCell,
      [capital(words.drug)]: at.drug === undefined && (m => drugLink(m.drug)),
      Direction: direction,
      Effect: effect,
      Carriers: markers.some(m => m.carriers !== null) && (m => String(m.carriers ?? "")),
      "Stronger than elsewhere": !data.isMap && (m => m.specific ? "yes" : "not surely"),
    })];
}

function storyParts(isWanted) {
  const told = data.stories.filter(isWanted).map(story =>
    element("li", {}, story.text, " ", link(`${data.groups[story.group].address}#members-${story.cluster}`, "The members")));
  return told.length ? [heading("Dependencies"), element("ul", { className: "findings" }, ...told),
    aside(`A gate's features mark the members of the cluster. Whether one marks a single ${words.drug} is a question of its own, which the calls answer.`)] : [];
}

function relativesOf(relatives = []) {
  const differ = relatives.some(([, likeness, measured]) => Math.abs(likeness - measured) > 0.015);
  const named = ([other, likeness, measured]) => element("span", {}, drugLink(other), differ ? ` (${likeness}; as measured, ${measured})` : ` (${measured})`);
  const opening = differ ? `Once what most ${words.drug}s share is taken out, such as general sensitivity,` : "As measured,";
  return relatives.length > 0 && paragraph(`${opening} responses correlate most with `, ...joined(relatives.map(named)), ".");
}

async function drugView(at, features) {
  const drug = data.drugs[at.drug], group = data.groups[drug.group], more = await detailsOf(drug.group);
  const isWanted = row => row.drug === at.drug && (!features || isAbout(row, features));
  const standings = more.standings.filter(row => row.drug === at.drug), differing = standings.filter(row => row.confident);
  const verdicts = features ? data.markers.filter(m => isWanted(m) && isCall(m)) : [];
  const isPlain = !features && at.type === undefined;
  return [
    isPlain && more.leads[at.drug] && element("p", { className: "lead" }, more.leads[at.drug]),
    ...verdicts.map(m => element("p", { className: "lead" }, data.features[m.feature], " marks ", trait(m), ` ${words.to} ${drug.name}.`)),
    paragraph(drug.target && `Target: ${drug.target}. `, drug.pathway && `Pathway: ${drug.pathway}. `,
      `Tested in ${counted(drug.tested, words.line)}, and fitted in `, link(group.address, `group ${group.name}`), "."),
    more.warnings.length > 0 && element("div", { className: "box warning" }, ...more.warnings.map(text => paragraph(text))),
    isPlain && relativesOf(more.relatives[at.drug]),
    ...(at.type === undefined ? [] : typeParts(isWanted, at, standings.filter(row => row.cancer_type === at.type))),
    heading(`What marks this ${words.drug}${at.type === undefined ? "" : ` over all ${words.line}s`}?`),
    ...await markerParts(isWanted, at, features ? `No such feature is called for this ${words.drug}.` : `No marker is called for this ${words.drug}.`),
    ...storyParts(story => story.drugs.includes(at.drug) && (!features || story.gates.some(j => features.includes(j)))),
    ...(isPlain && differing.length ? [heading("Cancer types that differ from the rest"), ...standingParts(differing)] : []),
  ];
}

async function featureView(at, features, wanted) {
  const isWanted = row => isAbout(row, features), names = wanted.gene ? [wanted.gene] : genesOf(wanted.feature);
  const listed = (title, nodes) => nodes.length > 0 && paragraph(title, ...joined(nodes.slice(0, NAMED)), nodes.length > NAMED ? ", …" : ".");
  const targets = drug => [...(drug.target ?? "").split(/\s*[,;]\s*/), ...genesOf(drug.name)];
  return [
    wanted.gene ? listed("Its features: ", features.map(featureLink))
      : listed("All features of ", names.filter(gene => genes.get(gene).length > 1).map(gene => viewLink("gene", gene))),
    features.every(j => data.kinds[j] === "t") && paragraph("This feature only tells cancer types apart."),
    listed(words.drug === "gene" ? "Its loss: " : "Drugs that target it: ",
      data.drugs.filter(drug => targets(drug).some(name => names.includes(name))).map(drug => viewLink("drug", drug.name))),
    ...(at.type === undefined ? [] : typeParts(isWanted, at, [])),
    heading(`Which ${words.drug}s does it mark${at.type === undefined ? "" : ` over all ${words.line}s`}?`),
    ...await markerParts(isWanted, at, `It is in the screen, and is called for no ${words.drug}.`),
    ...storyParts(story => story.gates.some(j => features.includes(j))),
  ];
}

function lineView(at) {
  const line = data.lines[at.line], stories = storyParts(story => story.members.includes(at.line));
  return [
    paragraph(line.name && `ID: ${line.id}. `, ...(line.type < 0 ? [] : ["Cancer type: ", typeLink(line.type), "."])),
    line.drugs.length > 0 && paragraph(`As measured, it ranks most ${words.sensitive[0]} among the ${words.line}s for `, ...joined(line.drugs.map(drugLink)), "."),
    ...(stories.length ? stories.slice(0, -1) : [paragraph("It is a likely member of no gated cluster.")]),
  ];
}

const NAMES = { drug: data.drugs.map(drug => drug.name), gene: [...genes.keys()], feature: data.features, type: data.types.map(type => type.name), line: data.lines.map(line => line.id) };

async function route() {
  const hash = location.hash, asked = [...new URLSearchParams(hash.slice(1))].filter(([kind]) => Object.hasOwn(NAMES, kind));
  const wanted = Object.fromEntries(asked), at = Object.fromEntries(asked.map(([kind, name]) => [kind, NAMES[kind].indexOf(name)]));
  const isOpen = asked.some(([kind]) => kind !== "type"), features = "gene" in at ? genes.get(wanted.gene) : "feature" in at && [at.feature];
  const name = data.lines[at.line]?.name || viewName(wanted);
  let parts = [];
  if (Object.values(at).includes(-1)) parts = [paragraph("This screen has nothing of that name.")];
  else if (isOpen) parts = await ("line" in at ? lineView : "drug" in at ? drugView : featureView)(at, features, wanted);
  if (hash !== location.hash) return; // the reader has moved on while a file loaded
  view.hidden = !isOpen;
  overview.hidden = isOpen;
  document.title = isOpen ? `${name} · ${TITLE}` : TITLE;
  if (!isOpen) return document.getElementById(hash.slice(1))?.scrollIntoView();
  view.replaceChildren(element("div", {}, element("h2", {}, name), element("p", { className: "aside control" }, link("#", "Back to the whole screen")), ...parts.filter(Boolean)));
  view.querySelectorAll("h2, p, li, figcaption").forEach(breakAtPunctuation);
  scrollTo(0, 0);
}

addEventListener("hashchange", route);
route();
