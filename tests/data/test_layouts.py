"""Each known download, made up in its own layout, gives the values that went into it."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayes_fmmr import InputError, InputWarning, read_screen
from bayes_fmmr.data.align import align_features
from bayes_fmmr.io.reading import read_features

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
TISSUES = ["Lung", "Skin", "Bone"] * 4


def named(frame, pattern, name=None):
    return frame.rename(index=pattern.format).rename_axis(name)


def melted(frame, kind, value):
    return frame.melt(ignore_index=False, var_name=kind, value_name=value).reset_index()


def beside(frame, **columns):
    """These columns, and then the frame's."""
    return pd.concat([pd.DataFrame(columns, frame.index), frame], axis=1)


def assert_read(screen, X, Y, layout):
    for found, expected in ((screen.X, X), (screen.Y, Y)):
        assert found.columns.tolist() == expected.columns.tolist()
        np.testing.assert_allclose(found, expected, rtol=1e-14)
    assert f"recognised as {layout}" in repr(screen)


@pytest.mark.parametrize("flags", [("Yes", "No"), (True, False)])
def test_depmaps_omics_keep_each_models_default_entry(write, X, Y, flags):
    X, Y = named(X, "ACH-000{}", "ModelID"), named(Y, "ACH-000{}")
    rows = pd.concat([X[:3] + 5, X]).reset_index()
    default = [flags[1]] * 3 + [flags[0]] * 12
    table = beside(
        rows,
        SequencingID=rows.index.map("CDS-{}".format),
        IsDefaultEntryForModel=default,
        IsDefaultEntryForMC="Yes",
    )
    assert_read(read_screen(Y, write("omics.csv", table)), X, Y, "DepMap's omics")
    listed = table.assign(
        HugoSymbol=["NRAS"] * 3 + ["BRAF", "TP53"] * 6, VariantType="deletion", VariantInfo="frameshift"
    )
    assert read_screen(Y, listed).X.sum().to_dict() == {"BRAF_mut": 6, "TP53_mut": 6}


def test_depmaps_portal(write, X, Y):
    def download(frame):
        frame = named(frame, "ACH-000{}", "depmap_id")
        return beside(
            frame,
            cell_line_display_name=X.index.map("N{}".format),
            lineage_1=TISSUES,
            lineage_2="x",
            lineage_6=None,
        )

    screen = read_screen(write("y.csv", download(Y)), write("x.csv", download(X[["BRAF"]])))
    assert_read(screen, X[["BRAF"]], Y, "a download from DepMap's portal")
    assert screen.tissues.tolist() == TISSUES


@pytest.mark.parametrize(
    "options", [{}, {"line_column": "depmap_id", "drug_column": "name", "measure": "auc"}]
)
def test_prisms_curves(write, X, Y, options):
    X, Y = named(X, "ACH-000{}"), named(Y, "ACH-000{}", "depmap_id")
    long = melted(Y, "name", "auc")
    long = beside(
        long,
        broad_id=long["name"].map({"Axitinib": "BRD-K1", "Nilotinib": "BRD-K2"}),
        ic50=np.nan,
        moa="inhibitor",
    )
    failed = long[:1].assign(depmap_id=None, auc=9.0)
    screen = read_screen(
        write("curves.csv", pd.concat([failed, long]), index=False, na_rep="NA"), X, **options
    )
    assert_read(screen, X, Y, "PRISM's dose-response curves")
    assert screen.drug_info["id"].tolist() == ["BRD-K1", "BRD-K2"]


def test_prisms_matrix_takes_its_names_from_the_treatments(X, Y):
    columns = ["BRD-K1::2.5::HTS", "BRD-K2::2.5::HTS"]
    treatments = pd.DataFrame({"column_name": columns, "broad_id": ["BRD-K1", "BRD-K2"], "name": Y.columns})
    assert_read(read_screen(Y.set_axis(columns, axis=1), X, treatments), X, Y, "PRISM's treatments")


def test_the_users_column_of_lines_comes_before_a_fuller_one(X, Y):
    long = melted(Y, "drug", "auc").assign(sample=[f"well {i}" for i in range(24)])
    long = pd.concat([long, long[:1].assign(COSMIC_ID=np.nan, sample="failed")], ignore_index=True)
    assert_frame_equal(read_screen(long, X, line_column="COSMIC_ID").Y, Y)


@pytest.mark.parametrize("explicit", [False, True])
def test_ctrps_experiments_lead_to_lines_although_their_numbers_coincide(write, X, Y, explicit):
    X = named(X, "N{}")
    line_numbers = np.arange(12, 0, -1)
    runs = pd.DataFrame({"experiment_id": range(1, 14), "run_id": 7, "master_ccl_id": [*line_numbers, 12]})
    lines = pd.DataFrame({"master_ccl_id": line_numbers, "ccl_name": X.index, "ccle_primary_site": TISSUES})
    compounds = pd.DataFrame(
        {"master_cpd_id": [5, 6], "cpd_name": Y.columns, "gene_symbol_of_protein_target": "ABL1"}
    )
    measured = (
        pd.concat([Y[:1] - 1, Y[1:], Y[:1] + 1]).set_axis(runs["experiment_id"]).set_axis([5, 6], axis=1)
    )
    curves = melted(measured, "master_cpd_id", "area_under_curve").assign(apparent_ec50_umol=1.5)
    runs = pd.concat([runs, runs[:2].assign(run_id=8)])
    files = [
        write(f"{n}.txt", table, sep="\t", index=False)
        for n, table in enumerate([curves, lines, runs, compounds])
    ]
    options = {
        "line_column": "experiment_id",
        "drug_column": "master_cpd_id",
        "ids": files[1:3],
        "drug_info": files[3],
    }
    screen = read_screen(files[0], X, **options) if explicit else read_screen(files[0], X, *files[1:])
    assert_read(screen, X, Y, "CTRPv2's curves")
    assert screen.Y.index.tolist() == X.index.tolist() and screen.tissues.tolist() == TISSUES
    with pytest.raises(InputError, match="per_experiment"):
        read_screen(files[0], X)


@pytest.mark.parametrize("labels", [["gene_id", "symbol"], ["gene_symbol", "ensembl_gene_id", "gene_id"]])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_passports_wide_rna_seq(tmp_path, X, Y, labels, suffix):
    gap = [None] * (len(labels) - 1)
    rows = [
        ["model_id", *gap, *X.index.map("SIDM00{}".format)],
        ["model_name", *gap, *X.index.map("N{}".format)],
        ["data_source", *gap, *["Sanger"] * 12],
        labels,
        *([*(gene if "symbol" in name else f"G{gene}0" for name in labels), *X[gene]] for gene in X),
    ]
    path, frame = tmp_path / f"tpm.{suffix}", pd.DataFrame([dict(enumerate(row)) for row in rows])
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path, header=False, index=False)
    for pattern in ("SIDM00{}", "N{}"):
        assert_read(read_screen(named(Y, pattern), path), X, Y, "Cell Model Passports' matrix")
    assert read_features(path).index[0] == "SIDM00101"


@pytest.mark.parametrize("tpm", ["tpm", "rsem_tpm"])
def test_passports_long_rna_seq(write, X, Y, tpm):
    long = melted(named(X, "SIDM00{}", "model_id"), "gene_symbol", tpm)
    long = beside(
        long, dataset_id=22, id=long.index, gene_id="SIDG1", fpkm=2 * long[tpm], data_source="Sanger"
    )
    path, responses = write("rna.csv", long, index=False), named(Y, "SIDM00{}")
    assert_read(read_screen(responses, path), X, Y, "Cell Model Passports' RNA-seq")
    assert_read(
        read_screen(responses, path, feature_measure="FPKM"), 2 * X, Y, "Cell Model Passports' RNA-seq"
    )
    with pytest.raises(InputError, match="Did you mean 'fpkm'"):
        read_screen(responses, path, feature_measure="fpmk")


def test_gdscs_genetic_features(write, X, Y):
    X = (X > 0).astype(float).set_axis(["BRAF_mut", "KRAS_mut", "cnaPANCAN1"], axis=1)
    long = melted(X, "Genetic Feature", "IS Mutated")
    long = long.assign(
        **{"GDSC Desc1": TISSUES * 3, "TCGA Desc": "x", "Recurrent Gain Loss": [None] * 24 + ["gain"] * 12}
    )
    screen = read_screen(Y, write("features.csv", long, index=False))
    assert_read(screen, X, Y, "GDSC's genetic features")
    assert screen.tissues.tolist() == TISSUES


def test_gdscs_workbook_of_lines(tmp_path, X, Y):
    columns = {"Sample Name": X.index.map("N{}".format), "COSMIC identifier": X.index, "Gene Expression": "Y"}
    details = pd.DataFrame(
        columns | {"GDSC\nTissue descriptor 1": TISSUES, "GDSC\nTissue\ndescriptor 2": "x"}
    )
    book = tmp_path / "details.xlsx"
    pd.concat([details, pd.DataFrame({"Sample Name": ["TOTAL:"], "Gene Expression": 12})]).to_excel(
        book, index=False
    )
    for screen in (read_screen(Y, X, book), read_screen(Y, X, tissues=book)):
        assert_read(screen, X, Y, "GDSC's details of lines")
        assert screen.tissues.tolist() == TISSUES


def test_cellminers_workbooks(tmp_path, X, Y):
    activity = beside(
        named(Y, "LC:H{}").T,
        **{"NSC # b": [1, 17], "Drug name": ["Axitinib", "-"], "FDA status": "-", "PubChem SID": [5, 6]},
    ).assign(**{"Total experiments e": 3, "Total after quality control f": 2})
    genes = beside(
        named(X, "LC:H{}").T,
        **{
            "Gene name d": X.columns,
            "Entrez gene id e": [1, 2, 3],
            "Chromosome f": [7, 12, "X"],
            "Start f": 5,
            "Cytoband f": "7q",
        },
    )
    for name, table in (("activity.xlsx", activity), ("genes.xlsx", genes)):
        with pd.ExcelWriter(tmp_path / name) as writer:
            pd.DataFrame([["CellMiner Address:", "a site"], ["Date:", "today"]]).to_excel(
                writer, header=False, index=False
            )
            table.to_excel(writer, index=False, startrow=8, na_rep="na")
    screen = read_screen(tmp_path / "activity.xlsx", tmp_path / "genes.xlsx")
    assert_read(screen, X, Y.set_axis(["Axitinib", "17"], axis=1), "CellMiner's drug activity")
    assert screen.high_is_sensitive and "absent" not in repr(screen)


def test_a_drug_in_two_rows_is_kept_apart_or_averaged(X, Y):
    turned = pd.concat([Y.T, Y.T[:1] + 2]).rename_axis("Drug name")
    with pytest.warns(InputWarning, match="same drug in several rows: Axitinib"):
        assert read_screen(turned, X).Y["Axitinib #2"].equals(Y["Axitinib"] + 2)
    assert_frame_equal(
        read_screen(turned, X, average_replicates=True).Y, Y + np.array([1, 0]), check_names=False
    )


def test_cbioportals_study(write, X, Y):
    X, Y = named(X, "N{}_LUNG"), named(Y, "N{}_LUNG")
    treatments = beside(
        Y.T, ENTITY_STABLE_ID=["Axitinib-1", "Nilotinib-1"], NAME=Y.columns, URL="a site", DESCRIPTION="x"
    )
    matrix = beside(X.T, Hugo_Symbol=X.columns, Entrez_Gene_Id=["673", "3845,3846", "7157"])
    long = melted(X.rename_axis("Sample_Id"), "Hugo_Symbol", "Value").assign(Entrez_Gene_Id=7)
    samples = pd.DataFrame(
        {"PATIENT_ID": X.index, "SAMPLE_ID": X.index, "ONCOTREE_CODE": "x", "CANCER_TYPE": TISSUES}
    )
    preamble = "#Patient\tSample\tCode\tType\n#STRING\tSTRING\tSTRING\tSTRING\n#1\t1\t1\t1\n"
    clinical = write("clinical.txt", preamble + samples.to_csv(sep="\t", index=False))
    responses = write("auc.txt", treatments, sep="\t", index=False)
    for features in (matrix, long):
        screen = read_screen(responses, write("data.txt", features, sep="\t", index=False), clinical)
        assert_read(screen, X, Y, "cBioPortal's treatment responses")
        assert screen.tissues.tolist() == TISSUES


@pytest.mark.parametrize("accessions", [False, True])
def test_gct_1_2(write, X, Y, accessions):
    names = ["ENSG01.1", "ENSG02.4", "ENSG03.2"] if accessions else X.columns
    table = beside(X.T, Name=names, Description=X.columns if accessions else "na").to_csv(
        sep="\t", index=False
    )
    assert_read(read_screen(Y, write("x.gct", "#1.2\t\t\n3\t12\t\n" + table)), X, Y, "GCT 1.2")
    with pytest.warns(InputWarning, match="declares 4 rows and has 3"):
        read_screen(Y, write("x.gct", "#1.2\n4\t12\n" + table))
    with pytest.raises(InputError, match="declares 11 columns"):
        read_screen(Y, write("x.gct", "#1.2\n3\t11\n" + table))


def test_gct_1_3(write, X, Y):
    header, *rows = (
        beside(X.T, id=[673, 3845, 7157], pr_gene_symbol=X.columns, score=0.5)
        .to_csv(sep="\t", index=False)
        .splitlines()
    )
    above = [
        "\t".join(row)
        for row in (["passage", "-666", "-666", *"123456789123"], ["tissue", "na", "na", *TISSUES])
    ]
    path = write("x.gct", "\n".join(["#1.3", "3\t12\t2\t2", header, *above, *rows]))
    screen = read_screen(Y, path)
    assert_read(screen, X, Y, "GCT 1.3")
    assert screen.tissues.tolist() == TISSUES
    assert_frame_equal(read_features(path), X, check_names=False)


def test_ccles_responses_and_drugs(write, X):
    X, ic50 = named(X, "N{}_LUNG"), [*np.geomspace(0.01, 4, 10), 8, 2.53]
    doses = [".0025,.80,2.53,8"] * 11 + [".0025,.80,2.53"]
    long = pd.DataFrame(
        {"CCLE Cell Line Name": X.index, "Compound": "PF2341066", "Doses (uM)": doses, "IC50 (uM)": ic50}
    )
    drugs = "Compound (code or generic name),Compound (brand name),Target(s),Mechanism of action\n"
    drugs += "PF-2341066,,ALK,x\n"
    screen = read_screen(write("np24.csv", long, index=False), X, write("drugs.csv", drugs), log=True)
    assert_read(screen, X, pd.DataFrame({"PF2341066": np.log(ic50)}), "CCLE's drugs")
    assert screen.censored["PF2341066"].tolist() == [0] * 10 + [1, 1]
    assert screen.drug_info["target"].tolist() == ["ALK"]


def test_gcsis_infinite_concentrations_are_censored_at_the_drugs_extremes(write, X, Y):
    long = melted(named(np.exp(Y), "N{}", "CellLineName"), "DrugName", "GR50").assign(GR_AOC=0.5)
    long.loc[:1, "GR50"], Y.iloc[:2, 0] = [np.inf, -np.inf], [Y.iloc[2:, 0].max(), Y.iloc[2:, 0].min()]
    screen = read_screen(write("gr.csv", long, index=False), named(X, "N{}"), measure="GR50", log=True)
    assert_read(screen, X, Y, "gCSI's growth-rate metrics")
    assert screen.censored.iloc[:2, 0].tolist() == [1, -1]
    assert np.count_nonzero(screen.censored) == 2


@pytest.mark.parametrize(
    ("columns", "suffixes"),
    [
        ({"TYPE": ["Amplification", "Deletion", "Methylation", "Point.mutation"]}, "amp del meth mut"),
        ({"alteration": ["AMP", "HOMDEL", "V600E", "Fusion"]}, "amp del mut fusion"),
        (
            {"cn_category": ["Gain", "Loss", "Deletion", "Amplification"], "total_copy_number": [3, 1, 0, 9]},
            "gain loss del amp",
        ),
        ({"what": ["amplified", "deep deletion", "missense", "hypermethylated"]}, "amp del mut meth"),
        ({"Value": [2, -2, 1, -1]}, "amp del gain loss"),
        ({"Variant_Type": ["SNP", "DEL", "INS", "DEL"]}, "mut mut mut mut"),
        ({"Variant_Type": ["DEL"] * 4, "Variant_Classification": "Frame_Shift_Del"}, "mut mut mut mut"),
        ({"effect": ["stop_gained", "inframe_deletion", "start_loss", "missense"]}, "mut mut mut mut"),
    ],
)
def test_kinds_of_alteration_are_different_features(Y, columns, suffixes):
    genes = ["MYC", "MYC", "APC", "RB1"]
    listed = pd.DataFrame({"COSMIC_ID": Y.index[:4], "gene": genes} | columns)
    X = read_screen(Y, listed).X
    expected = [f"{gene}_{suffix}" for gene, suffix in zip(genes, suffixes.split(), strict=True)]
    assert X.idxmax(axis=1).tolist() == expected and X.sum(axis=1).tolist() == [1] * 4
    new = read_features(pd.DataFrame({"line": ["new"], "gene": "ALK", "type": "Amplification"}))
    assert not align_features(new, X.columns, np.ones(X.shape[1])).any(axis=None)


def test_lines_are_matched_through_every_system_of_ids(X, Y):
    responses = beside(
        Y, SANGER_MODEL_ID=Y.index.map("SIDM{}".format), CELL_LINE_NAME=Y.index.map("N{}".format)
    )
    models = responses.iloc[:, :2].reset_index().assign(ModelID=Y.index.map("ACH-{}".format)).astype(object)
    models.loc[0, "COSMIC_ID"] = models.loc[1, ["COSMIC_ID", "SANGER_MODEL_ID"]] = None
    models.loc[2, ["COSMIC_ID", "SANGER_MODEL_ID"]] = [999, "SIDM999"]  # another line of the same name
    assert_frame_equal(read_screen(responses, named(X, "ACH-{}"), models).X, X.drop(103))


def test_a_line_without_the_first_id_goes_by_the_next(X, Y):
    responses = beside(Y, model_id=Y.index.map("SIDM{}".format)).reset_index().astype({"COSMIC_ID": object})
    responses.loc[0, "COSMIC_ID"] = responses.loc[1, "model_id"] = None
    features = beside(X, model_id=Y.index.map("SIDM{}".format))
    np.testing.assert_array_equal(read_screen(responses, features).Y, Y)


def test_gdsctools_table_of_both_gives_only_its_features(write, X, Y):
    Y = Y.set_axis(["Drug_1_IC50", "Drug_2_IC50"], axis=1)
    path = write("both.csv", X.join(Y))
    assert_read(read_screen(path, path, drugs=1), X, Y[["Drug_1_IC50"]], "GDSC's matrix of responses")


def test_gdscs_matrix_may_be_turned(write, X, Y):
    turned = write("y.csv", Y.set_axis(["Drug_1_IC50", "Drug_2_IC50"], axis=1).T)
    names = pd.DataFrame({"DRUG_ID": [1, 2], "DRUG_NAME": Y.columns})
    assert_read(read_screen(turned, X, names), X, Y, "GDSC's matrix of responses")


def test_names_that_are_numbers_do_not_make_the_rows_above_a_header(write, X, Y):
    names = ["N1", "N2", "697", "5637", *"ABCDEFGH"]
    table = write(
        "ids.csv",
        pd.DataFrame({"model_id": X.index.map("S{}".format), "model_name": names, "sample": names}),
        index=False,
    )
    assert (
        read_screen(named(Y, "S{}"), X.set_axis(names), table).X.to_numpy().tolist() == X.to_numpy().tolist()
    )


def test_a_users_own_columns_are_not_a_downloads_annotation(X, Y):
    X = X.set_axis(["lineage_1", "lineage_2", "IDS"], axis=1)
    assert_frame_equal(read_screen(Y, X).X, X)


def test_an_unreadable_highest_dose_stops_nothing(X, Y):
    with pytest.warns(InputWarning, match="MAX_CONC holds 'about 10'"):
        screen = read_screen(melted(Y, "drug", "LN_IC50").assign(MAX_CONC="about 10"), X)
    assert_frame_equal(screen.Y, Y)
