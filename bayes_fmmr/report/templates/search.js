// The index's search box. MiniSearch matches and ranks; this says what the words of a screen are.
const SHOWN_OPTIONS = 8, PAIRED = 3;
const FILLERS = new Set(`and or in of for to with on the sensitive sensitivity resistant resistance response marker markers biomarker
  biomarkers cancer cancers tumour tumours tumor tumors carcinoma tissue cell cells line lines type gene`.split(/\s+/));
const DRUG_WORDS = new Set("drug drugs compound compounds inhibitor inhibitors inhibition antagonist agonist".split(" "));
// Everyday names for what screens spell otherwise, by the word that a screen uses.
const ALSO_CALLED = new Map(Object.entries({
  tp53: "p53", erbb2: "her2", erbb3: "her3", cdkn2a: "p16", stk11: "lkb1", skin: "melanoma", intestine: "colon colorectal",
  stomach: "gastric", kidney: "renal", ovary: "ovarian", pancreas: "pancreatic", endometrium: "endometrial", cervix: "cervical",
  leukemia: "leukaemia", sclc: "small lung", nsclc: "non small lung", luad: "lung adenocarcinoma", lusc: "lung squamous",
  mut: "mutation mutant mutated altered", gain: "amplification amplified altered", amp: "amplification amplified", loss: "deletion deleted altered", del: "deletion deleted",
}));
const KINDS = { drug: capital(words.drug), gene: "Gene", type: "Cancer type", feature: "Feature", line: capital(words.line), group: "Group" };
const [search, found] = ["search", "found"].map(id => document.getElementById(id));

// "CDK4/6" is CDK4 and CDK6.
const tokensOf = text => text.normalize("NFKC").toLowerCase().replace(/(\p{L}+)(\d+)((?:\/\d+)+)/gu,
  (_, stem, first, rest) => (first + rest).split("/").map(number => stem + number).join(" ")).match(/[\p{L}\p{M}\p{N}]+/gu) ?? [];
// A name is also found by its letters without their numbers, and as one word: MEK1 by "mek", and SN-38 by "sn38".
function spellingsOf(text, field) {
  const parts = wordsOf(text);
  return [...new Set([...tokensOf(text), ...parts, field === "also" ? "" : parts.join("")])].filter(Boolean);
}
const everydayWords = name => tokensOf(name).map(token => ALSO_CALLED.get(token) ?? "").join(" ");

// Everything that has a view or a page. Among equally good matches, the earlier one wins.
function listEntries() {
  const nCalls = new Array(data.features.length).fill(0);
  for (const marker of data.markers.filter(isCall)) for (const j of [marker.feature, ...data.collinear[marker.feature] ?? []]) nCalls[j]++;
  const calledFor = n => n ? `${data.isMap ? "estimated" : "called"} ${n === 1 ? "once" : `${n} times`}` : "";
  const calls = features => features.reduce((sum, j) => sum + nCalls[j], 0), byCalls = (a, b) => b.calls - a.calls;
  const sorts = { b: "mutation mutant mutated", c: "expression level high low" };
  const asFeature = (name, j) => ({ kind: "feature", name, calls: nCalls[j], detail: calledFor(nCalls[j]), isType: data.kinds[j] === "t",
    also: `${everydayWords(name)} ${/^(gain|loss)/i.test(name) ? "" : sorts[data.kinds[j]] ?? ""}` });
  const isOwnGene = ({ name }) => genes.get(name)?.length === 1;
  const asGene = ([name, features]) => ({ kind: "gene", name, calls: calls(features), also: everydayWords(name),
    detail: [features.slice(0, 3).map(j => data.features[j]).join(", "), calledFor(calls(features))].filter(Boolean).join(" · ") });
  return [
    ...data.types.map(type => ({ kind: "type", ...type, also: everydayWords(type.name) })),
    ...data.drugs.map(drug => ({ kind: "drug", name: drug.name, key: String(drug.id ?? ""), also: `${drug.target ?? ""} ${drug.pathway ?? ""}`,
      detail: [drug.target, drug.pathway].filter(Boolean).join("; ") })),
    ...[...genes].map(asGene).filter(gene => !isOwnGene(gene) || data.features[genes.get(gene.name)[0]] !== gene.name).sort(byCalls),
    ...data.features.map(asFeature).sort(byCalls),
    ...data.lines.map(line => ({ kind: "line", name: line.name || line.id, key: line.id, address: viewAddress({ line: line.id }), detail: data.types[line.type]?.name })),
    ...data.groups.map(group => ({ kind: "group", ...group, name: `Group ${group.name}`, key: group.name })),
  ].map((entry, id) => ({ address: viewAddress({ [entry.kind]: entry.name }), ...entry, id }));
}

let entries, index;
function buildIndex() {
  entries = listEntries();
  index = new MiniSearch({ fields: ["name", "key", "also"], tokenize: spellingsOf, searchOptions: { combineWith: "AND", tokenize: text => text.split(" ") } });
  index.addAll(entries);
}

// Lower ranks are better: the name itself; all words whole; their beginnings; and last what only targets or everyday words match.
function ranked(terms, options, isDrug) {
  const typed = terms.join(""), isOwn = fields => fields.some(field => field !== "also");
  const hits = index.search(terms.join(" "), options).map(hit => {
    const entry = entries[hit.id], matched = Object.entries(hit.match), isWhole = terms.every(term => term in hit.match);
    const own = matched.filter(([, fields]) => isOwn(fields)).map(([term]) => term);
    // ALK must not find an alkylating agent, so only a name can be begun.
    if (!terms.every(term => term in hit.match || options.fuzzy || own.some(word => word.startsWith(term)))) return null;
    if (!own.length && entry.kind !== "drug" && terms.every(term => /^(mut|alter|ampl|delet|expr|level|high|low|group)/.test(term))) return null;
    const isName = [typed, own.join("")].includes(spelled(entry.name)) || typed === entry.key && entry.kind !== "group";
    const rank = isName ? 0 : !own.length && entry.kind === "drug" ? 3 : isWhole ? 1 : 2;
    // Of two types that both match, the one with fewer other words is meant: small cell, and not non-small cell.
    const length = entry.kind === "type" ? tokensOf(`${entry.name} ${entry.also}`).length : 0;
    return { ...entry, rank: rank + (entry.isType ? 2 : 0), length, isPartlyTarget: entry.kind === "drug" && own.length > 0 && own.length < matched.length, score: options.fuzzy ? hit.score : 0 };
  });
  return hits.filter(hit => hit && (!isDrug || hit.kind === "drug"))
    .sort((a, b) => a.rank - b.rank || b.score - a.score || a.kind === b.kind && a.length - b.length || a.id - b.id);
}

function matches(terms, options) {
  const isDrug = terms.some(term => DRUG_WORDS.has(term)), meant = terms.filter(term => !DRUG_WORDS.has(term) && !FILLERS.has(term));
  const tries = [() => ranked(terms, options), () => ranked([terms.join("")], options), () => meant.length ? ranked(meant, options, isDrug) : []];
  return tries.reduce((hits, next) => hits.length ? hits : next(), []);
}

// "TP53 nutlin" names two things. Each way to cut the words in two is tried.
function pairsOf(terms, options) {
  const pairs = [], isPart = hit => ["drug", "gene", "feature", "type"].includes(hit.kind) && !hit.isType;
  for (let cut = 1; cut < terms.length; cut++) {
    const [left, right] = [terms.slice(0, cut), terms.slice(cut)].map(part => matches(part, options).filter(isPart).slice(0, PAIRED));
    left.forEach((a, i) => right.forEach((b, k) => {
      const both = { [a.kind]: a.name, [b.kind]: b.name };
      if (a.kind !== b.kind && !(both.gene && both.feature)) pairs.push({ name: viewName(both), address: viewAddress(both), detail: verdictOn(both), rank: a.rank + b.rank + (i + k) / 10 });
    }));
  }
  return pairs.sort((a, b) => a.rank - b.rank);
}

function verdictOn({ gene, feature, drug }) {
  const features = gene ? genes.get(gene) : [data.features.indexOf(feature)], d = NAMES.drug.indexOf(drug);
  const calls = data.markers.filter(m => m.drug === d && isCall(m) && isAbout(m, features));
  return calls.map(m => `${data.features[m.feature]} marks ${words[m.direction][1]}`).join("; ");
}

// "BRAF dabrafenib" matches the drug by its target, but asks about the gene. A gene stands for its feature of the same name.
function find(terms, options) {
  const hits = terms.length ? matches(terms, options) : [], geneNames = new Set(hits.filter(hit => hit.kind === "gene").map(hit => hit.name));
  const pairs = !hits.length || hits[0].isPartlyTarget ? pairsOf(terms, options) : [];
  return [...pairs, ...hits.filter(hit => hit.kind !== "feature" || !geneNames.has(hit.name))];
}

// The note says how the words were read, if not as typed.
function lookUp(text) {
  if (!text.trim()) return { options: [] };
  if (!index) buildIndex();
  const terms = tokensOf(text), known = terms.filter(term => !FILLERS.has(term) && (DRUG_WORDS.has(term) || index.search(term).length));
  const tries = [
    ["", () => [...entries.filter(entry => entry.name === text.trim()).slice(0, 1), ...find(terms, { prefix: true })]],
    ["Did you mean:", () => find(terms, { fuzzy: term => term.length > 4 && 0.2 })],
    [`Nothing matches all the words. For “${known.join(" ")}”:`, () => find(known, { prefix: true })],
    ["No name begins so. These only contain it:", () => terms.length ? entries.filter(entry => spelled(entry.name).includes(terms.join(""))) : []],
  ];
  for (const [note, attempt] of tries) {
    const options = [...new Map(attempt().map(option => [option.address, option])).values()];
    if (options.length) return { options, note };
  }
  return { options: [], note: "Nothing in this screen has such a name or target." };
}

let chosen = 0;
const optionLinks = () => [...found.querySelectorAll("[role=option]")];

function choose(position) {
  const all = optionLinks();
  chosen = (position + all.length) % all.length || 0;
  all.forEach((option, i) => option.ariaSelected = i === chosen);
  search.ariaExpanded = all.length > 0;
  search.setAttribute("aria-activedescendant", all[chosen]?.id ?? "");
}

function answer(most = SHOWN_OPTIONS) {
  const { options, note } = lookUp(search.value);
  const list = element("div", { id: "options", role: "listbox", ariaLabel: "Results" }, ...options.slice(0, most).map((option, i) =>
    element("a", { href: option.address, id: `option-${i}`, role: "option", ariaLabel: option.name }, element("b", {}, option.name),
      element("span", {}, [KINDS[option.kind], option.detail].filter(Boolean).join(" · ")))));
  breakAtPunctuation(list);
  const more = options.length > most && element("button", { type: "button", onclick: () => answer(25 * most) }, `${options.length - most} more`);
  found.replaceChildren(...[note && aside(note), options.length && list, more].filter(Boolean));
  choose(0);
  return { options, note };
}

// The words belong to this entry of the history, so that Back finds them again.
function type() {
  answer();
  history.replaceState({ typed: search.value }, "");
}

// Another page hands its words over as #open=...; a plain match is opened at once.
function restore() {
  const handed = new URLSearchParams(location.hash.slice(1)).get("open");
  search.value = history.state?.typed ?? handed ?? "";
  const { options, note } = answer();
  if (handed && options.length && !note) location.replace(options[0].address);
}

search.addEventListener("focus", () => index || buildIndex());
search.addEventListener("input", type);
search.addEventListener("keydown", event => {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (step) {
    event.preventDefault();
    choose(chosen + step);
    optionLinks()[chosen]?.scrollIntoView({ block: "nearest" });
  } else if (event.key === "Enter" && !event.isComposing) optionLinks()[chosen]?.click();
});
// A link to the view that is already open changes no address.
found.addEventListener("click", event => {
  if (event.target.closest("a")?.href !== location.href) return;
  search.value = "";
  type();
});
addEventListener("hashchange", restore);
restore();
