"""The usual names of columns, and the downloads that are recognised by theirs.

Names are spelled as `plain` does, without case or punctuation, and stand in order of preference.
"""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

from bayes_fmmr.data.labels import LINE_IDS, TISSUES, plain

Names = tuple[str, ...]
LINES = (*LINE_IDS, "celllinedisplayname", "primarycelllinename", "cclname")
GENES = (
    *("genesymbol", "genesymbols", "hugosymbol", "hgncsymbol", "symbol", "genename", "gene", "genes"),
    *("geneid", "ensemblgeneid", "feature", "probe", "probeid"),
)
DRUG_NAMES = (
    *("drugname", "drug", "compound", "compoundname", "treatment", "treatmentid", "inhibitor", "cpdname"),
    *("compoundcodeorgenericname", "name"),
)
TARGETS = ("putativetarget", "target", "targets", "repurposingtarget", "genesymbolofproteintarget")
PATHWAYS = (
    "pathwayname",
    "targetpathway",
    "pathway",
    "moa",
    "mechanismofaction",
    "targetoractivityofcompound",
)
TOP_DOSES = (  # in µM unless they say otherwise
    *(
        name + unit
        for name in ("maxconc", "maxdose")
        for unit in ("", "micromolar", "um", "μm", "nm", "mm", "m")
    ),
    "toptestconcumol",
)
DEFAULT_ENTRY = ("isdefaultentryformodel", "isdefaultentrymodel")
# What stands beside a gene's name in any table, and is no measurement.
GENE_DETAILS = re.compile(
    r"(entrez|ncbi|ensembl|hgnc|locus|refseq|uniprot|transcript|pubmed).*|.*geneid|chr(om(osome)?)?"
    r"|(gene|chr|chrom|tx)?(start|end|stop)(position|pos)?|strand|cytoband|(gene)?length|pos(ition)?"
)
GDSC_MATRIX = re.compile(r"Drug_(\d+)_(\w+)", re.IGNORECASE)  # a drug's ID and the measure; IC50 is its ln
CTRP_IDS = ("experimentid", "mastercclid")  # which only join its own tables
_FOOTNOTE = re.compile(r"\s[a-z]$")  # as in CellMiner's "NSC # b"
_ENDS = 60  # annotation stands among the first or the last columns


class Layout(NamedTuple):
    """A download. The defaults are the guess for any other table."""

    name: str = ""
    columns: Names = ()  # by which it is recognised
    holds: Literal["", "values", "ids", "drugs"] = ""  # responses or features; IDs of lines; details of drugs
    lines: Names = LINES
    genes: Names = GENES
    drug_ids: Names = ("drugid", "compoundid", "mastercpdid")
    tissues: Names = ()  # its own annotation, which is no feature
    measures: Names = ()  # the values of a long table
    unused: Names = ()  # annotation that would pass for values
    needs: str = ""  # what else must be given for its lines to be found


_RUNS = ("sequencingid", "modelconditionid", "profileid", "isdefaultentryformc", "isdefaultentrymc")
_LINEAGES = tuple(f"lineage{level}" for level in range(2, 7))
_PRISM = Layout(
    "PRISM's dose-response curves",
    holds="values",
    lines=("depmapid", "cclename"),
    drug_ids=("broadid",),
    measures=("auc", "ic50", "ec50"),  # most of its IC50s are missing
)
_CTRP = Layout("CTRPv2's curves", (), "values", (*LINES, *CTRP_IDS[::-1]), measures=("areaundercurve",))
_RNA = Layout("Cell Model Passports' RNA-seq", holds="values", measures=("tpm", "rsemtpm", "fpkm"))
_PORTAL = Layout("a download from DepMap's portal", tissues=("lineage1",), unused=_LINEAGES)
GDSC_WELLS = Layout(
    "GDSC's raw plates",
    ("barcode", "position", "tag", "drugid", "conc", "intensity"),
    "values",
    measures=("intensity",),
    unused=("researchproject", "datecreated", "cellid", "mastercellid", "seedingdensity", "drugsetid"),
)
CCLE = Layout("CCLE's drug responses", ("cclecelllinename", "compound"), "values")
CELLMINER = Layout(
    "CellMiner's drug activity",
    ("nsc", "drugname"),
    drug_ids=("nsc",),
    unused=(
        *("fdastatus", "smiles", "failurereason", "pubchemsid", "totalexperiments", "totalprobes"),
        *("totalafterqualitycontrol", "experimentname"),
    ),
)

KNOWN = (
    GDSC_WELLS,
    Layout("GDSC's fitted dose responses", ("cosmicid", "drugid", "lnic50"), "values"),
    Layout(
        "GDSC's genetic features",
        ("geneticfeature", "ismutated"),
        "values",
        genes=("geneticfeature",),
        tissues=("gdscdesc1",),
        measures=("ismutated",),
    ),
    Layout("GDSC's expression", ("genesymbols", "genetitle"), "values"),
    Layout("GDSC's details of lines", ("gdsctissuedescriptor1",), "ids", tissues=("gdsctissuedescriptor1",)),
    Layout("GDSC's compounds", ("drugid", "screeningsite", "drugname"), "drugs"),
    Layout("Cell Model Passports' models", ("modelid", "modelname", "synonyms"), "ids"),
    Layout("Cell Model Passports' mutations", ("modelid", "genesymbol", "cdnamutation"), "values"),
    *(_RNA._replace(columns=("modelid", "geneid", "datasource", measure)) for measure in _RNA.measures),
    Layout("Cell Model Passports' matrix", ("modelid", "modelname", "datasource", "geneid"), "values"),
    *(Layout("DepMap's omics", ("modelid", flag), "values", unused=_RUNS) for flag in DEFAULT_ENTRY),
    *(_PORTAL._replace(columns=(line, "lineage1")) for line in ("depmapid", "celllinedisplayname")),
    Layout("DepMap's models", ("modelid", "strippedcelllinename", "oncotreelineage", "patientid"), "ids"),
    *(_PRISM._replace(columns=("broadid", "depmapid", "name", measure)) for measure in _PRISM.measures),
    Layout("PRISM's treatments", ("columnname", "broadid", "name"), "drugs", drug_ids=("columnname",)),
    Layout("PRISM's compounds", ("ids", "drugname", "repurposingtarget"), "drugs", drug_ids=("ids",)),
    CCLE,
    Layout("CCLE's drugs", ("compoundcodeorgenericname",), "drugs"),
    _CTRP._replace(columns=("cclname", "cpdname")),
    _CTRP._replace(
        columns=("experimentid", "mastercpdid"),
        needs="Give v20.meta.per_experiment.txt and v20.meta.per_cell_line.txt too.",
    ),
    Layout("CTRPv2's experiments", CTRP_IDS, "ids", CTRP_IDS),
    Layout("CTRPv2's lines", ("mastercclid", "cclname"), "ids", ("cclname", "mastercclid", *LINES)),
    Layout("CTRPv2's compounds", ("mastercpdid", "cpdname"), "drugs"),
    Layout(
        "gCSI's growth-rate metrics", ("celllinename", "drugname", "graoc"), "values", measures=("graoc",)
    ),
    CELLMINER,
    Layout("CellMiner's molecular data", ("genename", "entrezgeneid", "cytoband"), "values"),
    Layout(
        "cBioPortal's treatment responses",
        ("entitystableid",),
        "values",
        genes=("name", "entitystableid"),
        drug_ids=("entitystableid",),
        unused=("url", "description"),
    ),
    Layout("cBioPortal's mutations", ("hugosymbol", "tumorsamplebarcode"), "values"),
    Layout("cBioPortal's long table", ("hugosymbol", "sampleid", "value"), "values", measures=("value",)),
    Layout("cBioPortal's matrix", ("hugosymbol", "entrezgeneid"), "values"),
    Layout(
        "cBioPortal's samples",
        ("patientid", "sampleid", "oncotreecode"),
        "ids",
        ("sampleid", *LINES, "patientid"),
    ),
)
ALL_TISSUES = ("gdscdesc1", *TISSUES, "gdsctissuedescriptor1", "lineage1", "ccleprimarysite")


def recognise(names: list[str], stacked: Iterable[str]) -> tuple[Layout, list[str]]:
    """The layout of a header with these further rows, and its names without any footnotes of CellMiner's."""
    ends = [*names[:_ENDS], *names[-_ENDS:], *stacked]
    spelled = {plain(text) for name in ends for text in (name, _FOOTNOTE.sub("", name))}
    layout = next((layout for layout in KNOWN if spelled >= set(layout.columns)), Layout())
    return layout, [_FOOTNOTE.sub("", name) for name in names] if "CellMiner" in layout.name else names
