"""The downloads that are recognised by their columns, each in one description.

Column names are spelled as `plain` does, without case or punctuation, and stand in order of preference.
What a description leaves out is as in `Layout`, whose defaults are the guess for any other table.
"""

import re
from dataclasses import dataclass
from typing import Literal

from bayes_fmmr.data.labels import DRUG_IDS, DRUG_NAMES, GENES, LINE_IDS, TISSUES

Names = tuple[str, ...]
_TOP_DOSES = tuple(
    name + unit for name in ("maxconc", "maxdose") for unit in ("", "micromolar", "um", "μm", "nm", "mm", "m")
)


@dataclass(frozen=True)
class Layout:
    name: str = ""
    marks: Names = ()  # the columns by which it is recognised
    holds: Literal["", "values", "ids", "drugs"] = ""  # responses or features; IDs of lines; details of drugs
    lines: Names = LINE_IDS
    tissues: Names = TISSUES
    genes: Names = GENES
    drug_ids: Names = DRUG_IDS
    drug_names: Names = (*DRUG_NAMES, "name")
    targets: Names = ("putativetarget", "target", "targets")
    pathways: Names = ("pathwayname", "targetpathway", "pathway")
    top_doses: Names = _TOP_DOSES  # in µM unless they say otherwise; or lists of doses
    measures: Names = ()  # the values of a long table
    dose_lists: Names = ()  # with `activity_lists`, a whole curve in two cells
    activity_lists: Names = ()
    unused: Names = ()  # annotation that would pass for values
    keep_rows: Names = ()  # a column of yes and no
    high_is_sensitive: bool | None = None  # where no measure is named
    footnotes: bool = False  # whether a letter may follow a column's name, as in "NSC # b"
    needs: str = ""  # what else must be given for its lines to be found


GUESSED = Layout()
GDSC_MATRIX = re.compile(r"Drug_(\d+)_(\w+)", re.IGNORECASE)  # a drug's ID and the measure; IC50 is its ln
GDSC_LINE = re.compile(r"(?:DATA\.|X)(\d+)(?:\.\d+)?")  # DATA.906826, R's X906826, and repeats DATA.906826.1
PUBLIC_LINE = re.compile(r"DATA\.\d+(\.\d+)?|ACH[-.]\d{6}|SIDM\d{5}")
BROAD_COMPOUND = "BRD"  # begins the values of a broad_id that names drugs, not lines

# Whole numbers name lines within one of these systems only: experiment 7 is not line 7.
NUMBERED = {
    **dict.fromkeys(("cosmicid", "cosmicidentifier"), "COSMIC"),
    "experimentid": "CTRP experiment",
    "mastercclid": "CTRP line",
}
# IDs that a download uses only to join its own tables. Lines are labelled by what these lead to.
INTERNAL = ("experimentid", "mastercclid")
# IDs that never stand for two lines, as names do.
STABLE = (*NUMBERED, "sangermodelid", "modelid", "depmapid", "broadid", "arxspanid")

_CTRP_LINES = "Give v20.meta.per_experiment.txt and v20.meta.per_cell_line.txt too."
_DEPMAP_RUN = ("sequencingid", "modelconditionid", "profileid", "isdefaultentryformc", "isdefaultentrymc")

GDSC_WELLS = Layout(
    "GDSC's raw plates",
    ("barcode", "position", "tag", "drugid", "conc", "intensity"),
    "values",
    measures=("intensity",),
    unused=("researchproject", "datecreated", "cellid", "mastercellid", "seedingdensity", "drugsetid"),
)

KNOWN = (
    # GDSC and Cell Model Passports
    GDSC_WELLS,
    Layout("GDSC's fitted dose responses", ("cosmicid", "drugid", "lnic50"), "values"),
    Layout(
        "GDSC's genetic features",
        ("geneticfeature", "ismutated"),
        "values",
        tissues=("gdscdesc1", "tcgadesc"),
        genes=("geneticfeature",),
        measures=("ismutated",),
    ),
    Layout("GDSC's expression", ("genesymbols", "genetitle"), "values"),
    Layout("GDSC's details of lines", ("gdsctissuedescriptor1",), "ids", tissues=("gdsctissuedescriptor1",)),
    Layout("GDSC's compounds", ("drugid", "screeningsite", "drugname"), "drugs"),
    Layout("Cell Model Passports' models", ("modelid", "modelname", "synonyms"), "ids"),
    Layout("Cell Model Passports' mutations", ("modelid", "genesymbol", "cdnamutation"), "values"),
    *(
        Layout(
            "Cell Model Passports' RNA-seq",
            ("modelid", "geneid", "datasource", tpm),
            "values",
            measures=(tpm,),
        )
        for tpm in ("tpm", "rsemtpm", "fpkm")
    ),
    Layout("Cell Model Passports' matrix", ("modelid", "modelname", "datasource", "geneid"), "values"),
    # DepMap, PRISM and CCLE
    *(
        Layout("DepMap's omics", ("modelid", flag), "values", unused=_DEPMAP_RUN, keep_rows=(flag,))
        for flag in ("isdefaultentryformodel", "isdefaultentrymodel")
    ),
    *(
        Layout(
            "a download from DepMap's portal",
            (line, "lineage1"),
            lines=(*LINE_IDS, "celllinedisplayname"),
            tissues=("lineage1",),
            unused=tuple(f"lineage{level}" for level in range(2, 7)),
        )
        for line in ("depmapid", "celllinedisplayname")
    ),
    Layout("DepMap's models", ("modelid", "strippedcelllinename", "oncotreelineage", "patientid"), "ids"),
    *(
        Layout(
            "PRISM's dose-response curves",
            ("broadid", "depmapid", "name", measure),
            "values",
            lines=("depmapid", "cclename"),
            drug_ids=("broadid",),
            pathways=("moa",),
            measures=(measure,),
        )
        for measure in ("auc", "ic50", "ec50")  # most of its IC50s are missing
    ),
    Layout(
        "PRISM's treatments",
        ("columnname", "broadid", "name"),
        "drugs",
        lines=(),
        drug_ids=("columnname",),
        pathways=("moa",),
    ),
    Layout(
        "PRISM's compounds",
        ("ids", "drugname", "repurposingtarget"),
        "drugs",
        drug_ids=("ids",),
        targets=("repurposingtarget",),
        pathways=("moa",),
    ),
    Layout(
        "CCLE's drug responses",
        ("cclecelllinename", "compound"),
        "values",
        lines=(*LINE_IDS, "primarycelllinename"),
        top_doses=("dosesum",),
        dose_lists=("dosesum",),
        activity_lists=("activitydatamedian", "activitydata"),
    ),
    Layout(
        "CCLE's drugs",
        ("compoundcodeorgenericname",),
        "drugs",
        drug_names=("compoundcodeorgenericname",),
        pathways=("mechanismofaction",),
    ),
    # CTRPv2 and gCSI
    *(
        Layout(
            "CTRPv2's curves",
            marks,
            "values",
            lines=(*LINE_IDS, "cclname", "mastercclid", "experimentid"),
            tissues=("ccleprimarysite",),
            drug_ids=("mastercpdid",),
            drug_names=("cpdname",),
            measures=("areaundercurve",),
            needs=_CTRP_LINES if "experimentid" in marks else "",
        )
        for marks in (("cclname", "cpdname"), ("experimentid", "mastercpdid"))  # joined to its names, or not
    ),
    Layout("CTRPv2's experiments", ("experimentid", "mastercclid"), "ids", lines=INTERNAL),
    Layout(
        "CTRPv2's lines",
        ("mastercclid", "cclname"),
        "ids",
        lines=("cclname", "mastercclid", *LINE_IDS),
        tissues=("ccleprimarysite",),
    ),
    Layout(
        "CTRPv2's compounds",
        ("mastercpdid", "cpdname"),
        "drugs",
        drug_ids=("mastercpdid",),
        drug_names=("cpdname",),
        targets=("genesymbolofproteintarget",),
        pathways=("targetoractivityofcompound",),
        top_doses=("toptestconcumol",),
    ),
    Layout(
        "gCSI's growth-rate metrics", ("celllinename", "drugname", "graoc"), "values", measures=("graoc",)
    ),
    # CellMiner and cBioPortal
    Layout(
        "CellMiner's drug activity",
        ("nsc", "drugname"),
        drug_ids=("nsc",),
        pathways=("mechanismofaction",),
        unused=(
            "fdastatus",
            "smiles",
            "failurereason",
            "pubchemsid",
            "totalexperiments",
            "totalprobes",
            "totalafterqualitycontrol",
            "experimentname",
        ),
        high_is_sensitive=True,  # z-scores of -log10 GI50
        footnotes=True,
    ),
    Layout("CellMiner's molecular data", ("genename", "entrezgeneid", "cytoband"), "values", footnotes=True),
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
        lines=("sampleid", *LINE_IDS, "patientid"),
    ),
)

ALL_TISSUES = tuple(dict.fromkeys(name for layout in (GUESSED, *KNOWN) for name in layout.tissues))
# What stands beside a gene's name in any table, and is no measurement.
GENE_DETAILS = re.compile(
    r"(entrez|ncbi|ensembl|hgnc|locus|refseq|uniprot|transcript|pubmed).*|.*geneid|chr(om(osome)?)?"
    r"|(gene|chr|chrom|tx)?(start|end|stop)(position|pos)?|strand|cytoband|(gene)?length|pos(ition)?"
)
