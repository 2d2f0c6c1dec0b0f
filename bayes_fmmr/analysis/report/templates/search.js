// The search box of every page. `names` has a row for each thing with a page or a view, those to prefer first.
const SHOWN_OPTIONS = 8, PAIRED = 4;
// What people type beside a name. Such a word narrows the search, and finds nothing by itself.
const SAID_OF = {
  type: "cancer cancers type tumour tumours tumor tumors carcinoma tissue cell cells line lines",
  drug: "drug drugs compound compounds inhibitor inhibitors inhibition antagonist agonist",
  group: "group",
  feature: "feature gene marker markers biomarker biomarkers",
  mutation: "mutation mutations mutant mutated altered alteration fusion",
  gain: "amplification amplified gain altered alteration",
  loss: "deletion deleted loss altered alteration",
  level: "expression level high low",
};
const FILLERS = new Set("and or in of for to with the sensitive sensitivity resistant resistance response".split(" "));
// Everyday names for what screens spell otherwise. One stands in only where the screen has no such word.
const ALSO_CALLED = new Map(Object.entries({
  p53: "tp53", her2: "erbb2", her3: "erbb3", p16: "cdkn2a", lkb1: "stk11", melanoma: "skin", colon: "large intestine",
  colorectal: "large intestine", gastric: "stomach", renal: "kidney", ovarian: "ovary", pancreatic: "pancreas",
  endometrial: "endometrium", cervical: "cervix", leukaemia: "leukemia",
}));
const KINDS = { type: "Cancer type", drug: "Drug", group: "Group", feature: "Feature" };
const [search, found] = ["search", "found"].map(id => document.getElementById(id));

const viewAddress = names => "#" + Object.entries(names).map(([kind, name]) => `${kind}=${encodeURIComponent(name)}`).join("&");

const entries = names.map(([kind, name, detail = "", sort = "", address = null, aliases = "", id = ""]) => ({
  kind, name, detail, sort, address: address ? root + address : home + viewAddress({ [kind]: name }),
  id: spelled(id), spelling: spelled(name), tails: tailsOf(name), others: tailsOf(aliases), said: `${SAID_OF[kind]} ${SAID_OF[sort] ?? ""}`.split(" "),
}));

// Whether a term spells whole words of a name: what is left after it is another of the name's tails.
const spellsWords = (tails, term) => tails.some(tail => tail.startsWith(term) && (tail === term || tails.includes(tail.slice(term.length))));

// Lower is better: the name itself, whole words of it, beginnings of its words, a drug's target. -1 is no match.
function rank(entry, terms) {
  if (terms.join("") === entry.spelling) return 0;
  if (entry.id && terms.join("") === entry.id) return 1;
  const own = terms.filter(term => begins(entry.tails, term)), rest = terms.filter(term => !own.includes(term));
  const targets = rest.filter(term => begins(entry.others, term));
  if (!own.length && !targets.length || !rest.every(term => targets.includes(term) || begins(entry.said, term))) return -1;
  if (targets.length) return 4;
  return own.join("") === entry.spelling ? 1 : own.every(term => spellsWords(entry.tails, term)) ? 2 : 3;
}

const ranked = terms => entries.map(entry => ({ entry, rank: rank(entry, terms) })).filter(hit => hit.rank >= 0)
  .sort((a, b) => a.rank - b.rank).map(hit => Object.assign({}, hit.entry, { rank: hit.rank }));

// "skin dabrafenib" names two things. Each way to cut the words in two is tried.
function pairsOf(terms) {
  const pairs = new Map(), add = option => pairs.has(option.address) || pairs.set(option.address, option);
  for (let cut = 1; cut < terms.length; cut++) {
    const [left, right] = [terms.slice(0, cut), terms.slice(cut)].map(part => ranked(part).filter(hit => hit.kind !== "group" && hit.sort !== "tissue").slice(0, PAIRED));
    for (const a of left) for (const b of right) {
      const both = { [a.kind]: a.name, [b.kind]: b.name }, rank = a.rank + b.rank;
      if (a.kind === b.kind) [a, b].forEach(one => one.rank < 3 && add({ ...one, rank: rank + 1 }));
      else add({ ...both, name: pairName(both), address: home + viewAddress(both), rank });
    }
  }
  return [...pairs.values()].sort((a, b) => a.rank - b.rank);
}

const pairName = ({ feature, drug, type }) => [feature, drug].filter(Boolean).join(" and ") + (type ? ` in ${type}` : "");

const meantBy = terms => terms.filter(term => !FILLERS.has(term));
const isNamed = term => entries.some(entry => spellsWords(entry.tails, term));

function matches(terms) {
  const tries = terms.length ? [() => ranked(terms), () => ranked(meantBy(terms)), () => pairsOf(meantBy(terms))] : [];
  return tries.reduce((hits, next) => hits.length ? hits : next(), []);
}

// The note says how the words were read, if not as typed.
function lookUp(text) {
  const typed = termsOf(text), standIn = term => ALSO_CALLED.has(term) && !isNamed(term) ? termsOf(ALSO_CALLED.get(term)) : [];
  const terms = typed.flatMap(term => standIn(term).length && standIn(term).every(isNamed) ? standIn(term) : [term]);
  const written = entries.filter(entry => entry.name === text.trim()).map(entry => ({ ...entry, rank: 0 }));
  const [read, literal] = [terms.join() === typed.join() ? [] : matches(terms), matches(typed)];
  const options = [...new Map([...written, ...read, ...literal].map(hit => [hit.address, hit])).values()];
  if (options.length || !typed.length) return { options, note: read.length ? `Read as “${terms.join(" ")}”:` : "" };
  const inside = entries.filter(entry => entry.spelling.includes(typed.join("")));
  if (inside.length) return { options: inside, note: "No name begins so. These only contain it:" };
  const known = meantBy(terms).filter(term => isNamed(term) || entries.some(entry => begins(entry.others, term)));
  return { options: matches(known), note: `Nothing matches all the words. For “${known.join(" ")}”:` };
}

// `beneath` gives what the index shows under the options. Other pages know fewer features, and offer the index.
function startSearch(beneath) {
  let chosen = 0;
  const links = () => [...found.querySelectorAll("[role=option]")];

  function choose(position) {
    const all = links();
    chosen = (position + all.length) % all.length || 0;
    all.forEach((link, i) => link.ariaSelected = i === chosen);
    search.ariaExpanded = all.length > 0;
    search.setAttribute("aria-activedescendant", all[chosen]?.id ?? "");
  }

  function answer(most = SHOWN_OPTIONS) {
    const text = search.value, { options, note } = lookUp(text), shown = options.slice(0, most);
    if (!beneath && text.trim()) {
      const everywhere = { name: `Search the whole screen for “${text.trim()}”`, address: home + viewAddress({ search: text }) };
      // A gene that this page does not know may be the very name that was typed.
      shown.splice(options[0]?.rank < 2 || options[0]?.rank < 4 && options[0].kind !== "feature" ? shown.length : 0, 0, everywhere);
    }
    const list = element("div", { id: "options", role: "listbox", ariaLabel: "Results" }, ...shown.map((option, i) =>
      element("a", { href: option.address, id: `option-${i}`, role: "option", ariaLabel: option.name }, element("b", {}, option.name),
        element("span", {}, [KINDS[option.kind], option.detail].filter(Boolean).join(" · ")))));
    breakAtPunctuation(list);
    const more = options.length > most && element("button", { type: "button", onclick: () => answer(25 * most) }, `${options.length - most} more`);
    const parts = shown.length ? [options.length > 0 && note && element("p", { className: "aside" }, note), list, more, ...(beneath?.(options) ?? [])]
      : [text.trim() && element("p", {}, "No drug, target, feature or cancer type of this screen matches.")];
    found.replaceChildren(...parts.filter(Boolean));
    choose(0);
  }

  // The words belong to this entry of the history, so that Back finds them again.
  function restore() {
    search.value = history.state?.typed ?? new URLSearchParams(location.hash.slice(1)).get("search") ?? "";
    answer();
  }

  function type() {
    answer();
    history.replaceState({ typed: search.value }, "");
  }

  search.addEventListener("input", type);
  search.addEventListener("keydown", event => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) {
      event.preventDefault();
      choose(chosen + step);
      links()[chosen]?.scrollIntoView({ block: "nearest" });
    } else if (event.key === "Enter" && !event.isComposing) links()[chosen]?.click();
  });
  // A link to the view that is already open changes no address.
  found.addEventListener("click", event => {
    if (event.target.closest("a")?.href === location.href) search.value = "", type();
  });
  addEventListener("hashchange", restore);
  restore();
  if (location.hash.startsWith("#search=")) search.focus();
}
