// The search, and a view for each drug and feature. Names enter the page only as text nodes.
const LEADING_FIGURES = 4, FOUND_NAMES = 12, FOUND_MARKERS = 40;
const [search, found, view, overview] = ["search", "found", "view", "overview"].map(id => document.getElementById(id));

function element(name, properties, ...children) {
  const node = Object.assign(document.createElement(name), properties);
  node.append(...children.filter(child => child !== null && child !== false && child !== ""));
  return node;
}

const paragraph = (...children) => element("p", {}, ...children);
const aside = (...children) => element("p", { className: "aside" }, ...children);
const heading = text => element("h3", {}, text);
const link = (href, text) => element("a", { href }, text);
const viewLink = (kind, name) => link(`#${kind}=${encodeURIComponent(name)}`, name);
const drugLink = d => viewLink("drug", data.drugs[d].name);
const featureLink = j => viewLink("feature", data.features[j]);
const typeLink = t => link(data.types[t].address, data.types[t].name);
const direction = row => element("span", { className: row.direction }, row.direction);
const joined = nodes => nodes.flatMap((node, i) => i ? [", ", node] : [node]);
const yes = value => value ? "yes" : "no";
const counted = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
const standsOut = marker => marker.confident || data.isMap;

// `columns` maps each heading to a function that gives a row's cell.
function table(rows, columns) {
  const head = element("tr", {}, ...Object.keys(columns).map(name => element("th", { scope: "col" }, name)));
  const body = rows.map(row => element("tr", {}, ...Object.values(columns).map(cell => element("td", {}, cell(row)))));
  return element("div", { className: "scroll drawn", tabIndex: 0 },
    element("table", {}, element("thead", {}, head), element("tbody", {}, ...body)));
}

function figure(marker) {
  const image = evidence(marker);
  const verdict = standsOut(marker) ? "" : " (not called)";
  return image && element("figure", {},
    element("figcaption", {}, featureLink(marker.feature), " and ", drugLink(marker.drug), ": ", direction(marker), verdict), image);
}

const gallery = markers => element("div", { className: "gallery" }, ...markers.map(figure));
const legend = () => aside(document.getElementById("legend").textContent);

function showButton(marker, figures) {
  const onclick = () => {
    const drawn = figure(marker);
    const same = [...figures.children].find(other => other.firstChild.textContent === drawn.firstChild.textContent);
    same?.remove();
    figures.prepend(drawn);
    drawn.scrollIntoView({ block: "nearest" });
  };
  return figures && marker.feature in data.values && element("button", { type: "button", onclick }, "Show");
}

// `known` names a column that the heading makes needless.
function markerTable(markers, figures, known) {
  const doubt = value => value < 0.001 ? "<0.001" : String(value);
  const columns = {
    Feature: m => element("span", {}, featureLink(m.feature), m.together_with && ` (with ${m.together_with})`),
    Drug: m => drugLink(m.drug),
    Direction: direction,
    ...(data.isMap ? {} : { Called: m => yes(m.confident), Doubt: m => doubt(m.screen_lfsr) }),
    Slope: m => String(m.slope),
    Effect: m => data.isMap ? String(m.effect) : `${m.effect} (${m.lower} to ${m.upper})`,
    ...(figures ? { Measurements: m => showButton(m, figures) } : {}),
  };
  delete columns[known];
  return table(markers, columns);
}

function markerParts(markers, sets, none, known) {
  const leading = markers.filter(standsOut), figures = gallery(leading.slice(0, LEADING_FIGURES));
  const parts = [leading.length ? null : paragraph(none)];
  if (markers.length) parts.push(markerTable(markers, figures, known), aside(document.getElementById("columns").textContent));
  if (markers.length || sets.length) parts.push(figures, legend());
  if (sets.length) {
    parts.push(heading("Credible sets"),
      paragraph("Each set is likely to hold a true marker of the drug. Where its features go together, the data cannot say which."),
      table(sets, {
        Set: row => `${row.group}: ${row.set}`, Feature: row => featureLink(row.feature), Drug: row => drugLink(row.drug),
        Direction: direction, Probability: row => String(row.probability), "Features in the set": row => String(row.size),
        Measurements: row => showButton(data.markers.find(m => m.feature === row.feature && m.drug === row.drug) ?? row, figures),
      }));
  }
  return parts;
}

function drugView(d) {
  const drug = data.drugs[d], own = row => row.drug === d, standings = data.standings.filter(own);
  return [
    paragraph(drug.target && `Target: ${drug.target}. `, drug.pathway && `Pathway: ${drug.pathway}. `,
      `Tested in ${counted(drug.y.filter(y => y !== null).length, "line")}, and fitted in `, link(drug.address, `group ${drug.group}`), "."),
    drug.relatives.length > 0 && paragraph("Responses correlate most with ", ...joined(drug.relatives.map(([other, r]) => element("span", {}, drugLink(other), ` (${r})`))), "."),
    drug.warnings.length > 0 && element("div", { className: "box warning" }, ...drug.warnings.map(text => paragraph(text))),
    heading("What marks this drug?"),
    ...markerParts(data.markers.filter(own), data.sets.filter(own), "No marker is called for this drug.", "Drug"),
    ...(standings.length ? [
      heading("Cancer types that differ from the rest"),
      table(standings, {
        "Cancer type": row => typeLink(row.cancer_type), Direction: direction, Percentile: row => row.percentile.toFixed(0),
        "For the other drugs": row => row.general_percentile?.toFixed(0) ?? "", Specific: row => yes(row.specific),
      }),
      aside("A high percentile is resistant. A specific difference goes beyond the type's general level over the other drugs."),
    ] : []),
  ];
}

function featureView(j) {
  const name = data.features[j], markers = data.markers.filter(m => m.feature === j || m.together_with.split("; ").includes(name));
  return [heading("Which drugs does it mark?"),
    ...markerParts(markers, data.sets.filter(row => row.feature === j), "This feature is in the screen, and is called for no drug.")];
}

function route() {
  const [, kind, encoded] = location.hash.match(/^#(drug|feature)=(.*)/s) ?? [];
  search.value = "";
  found.replaceChildren();
  overview.hidden = !(view.hidden = !kind);
  if (!kind) return document.getElementById(location.hash.slice(1))?.scrollIntoView();
  const names = kind === "drug" ? data.drugs.map(drug => drug.name) : data.features;
  const wanted = new URLSearchParams(`name=${encoded}`).get("name"), at = names.indexOf(wanted);
  const parts = at < 0 ? [paragraph(`This screen has no such ${kind}.`)] : (kind === "drug" ? drugView : featureView)(at);
  view.replaceChildren(element("div", {}, element("h2", {}, wanted), aside(link("#", "Back to the whole screen")), ...parts));
  scrollTo(0, 0);
}

// Case and punctuation do not count, so "nutlin 3a" finds Nutlin-3a. Every word must match.
const spelled = text => text.toLowerCase().replace(/[\s_.,()=-]/g, "");
const drugTexts = data.drugs.map(drug => [drug.name, drug.target, drug.pathway].map(spelled).join(" "));
const featureTexts = data.features.map(spelled);

function answer() {
  const terms = search.value.split(/\s+/).map(spelled).filter(Boolean);
  if (!terms.length) return found.replaceChildren();
  const matches = text => terms.every(term => text.includes(term));
  const places = texts => texts.flatMap((text, i) => matches(text) ? [i] : []);
  const marking = new Set([...data.markers.filter(standsOut), ...data.sets].map(row => row.feature));
  const features = places(featureTexts).sort((a, b) => marking.has(b) - marking.has(a) || featureTexts[a].length - featureTexts[b].length);
  // A feature's own name ranks its markers above those of drugs that only target it.
  const named = m => matches(featureTexts[m.feature]);
  const markers = data.markers.filter(m => matches(`${featureTexts[m.feature]} ${spelled(m.together_with)} ${drugTexts[m.drug]}`))
    .sort((a, b) => b.confident - a.confident || named(b) - named(a));
  const lists = [["Drugs", places(drugTexts), drugLink], ["Features", features, featureLink],
    ["Cancer types", places(data.types.map(type => spelled(type.name))), typeLink]].filter(([, hits]) => hits.length);
  const parts = lists.map(([name, hits, linkTo]) => paragraph(element("b", {}, `${name}: `), ...joined(hits.slice(0, FOUND_NAMES).map(linkTo)),
    hits.length > FOUND_NAMES && ` and ${hits.length - FOUND_NAMES} more`));
  if (markers.length) parts.push(markerTable(markers.slice(0, FOUND_MARKERS)));
  if (markers.length > FOUND_MARKERS) parts.push(aside(`The first ${FOUND_MARKERS} of ${markers.length}. Add a word, or open a name above.`));
  found.replaceChildren(...(parts.length ? parts : [paragraph("No drug, target, feature or cancer type of this screen matches.")]));
}

const strongest = new Map();
for (const marker of data.markers.filter(m => standsOut(m) && data.values[m.feature] && data.values[m.feature].kind !== "tissue")) {
  if (strongest.size < LEADING_FIGURES && !strongest.has(marker.feature)) strongest.set(marker.feature, marker);
}
document.getElementById("leading").append(gallery([...strongest.values()]));
search.addEventListener("input", answer);
search.addEventListener("keydown", event => event.key === "Enter" && found.querySelector("a")?.click());
// A link to the view that is already open changes no address.
found.addEventListener("click", event => event.target.href === location.href && route());
addEventListener("hashchange", route);
route();
