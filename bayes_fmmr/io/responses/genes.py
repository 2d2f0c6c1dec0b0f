"""Screens that knock out genes, such as DepMap's, whose responses say how much a line depends on each."""

import re
from dataclasses import replace

from bayes_fmmr.data.account import Account
from bayes_fmmr.data.drugs import label_drugs
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.measures import direction_of
from bayes_fmmr.io.responses.readings import Responses

_GENE = r"^([A-Za-z][\w.@-]*?)(?: ?\(|\.\.)(\d+)[).]$"  # TP53 (7157), or R's TP53..7157.
_USUAL_LENGTH = 7  # that most symbols keep within, and few names of drugs
_SCREEN = re.compile("crispr|gene(effect|dep)|achilles|chronos|ceres|demeter|rnai|s[hi]rna|knockout")


def as_gene_screen(read: Responses, account: Account) -> Responses:
    """If the responses are of genes: under their symbols, and with the measure that their values show."""
    name, labels = read.rows.name, read.info.index.to_series().astype(str)
    parts = labels.str.normalize("NFKC").str.extract(_GENE)
    has_ids = parts[0].notna().mean() > 0.9 and parts[0].str.len().median() <= _USUAL_LENGTH
    in_depmap = has_ids and read.rows.ids.iloc[:, 0].str.match(r"ACH[-.]\d").mean() > 0.9
    if not (read.noun == "gene" or in_depmap or _SCREEN.search(plain(f"{name} {read.measure}"))):
        return read
    if has_ids:
        info = read.info.assign(name=parts[0].fillna(labels).astype(object), id=parts[1].astype(object))
        read = replace(read, info=label_drugs(info, account))
    measure, values = read.measure, read.readings["value"]
    if direction_of(measure or "") is None and direction_of(name, whole_words=True) is None:
        if values.min() < 0:
            measure = "gene effect"
        elif values.max() <= 1 and (has_ids or re.search("dep|prob", plain(f"{name} {measure}"))):
            measure = "dependency probability"
    account.note(
        f"{name}: read as a screen of genes, in which a sensitive line is one that depends on the gene."
    )
    return replace(read, measure=measure, noun="gene")
