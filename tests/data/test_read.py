"""Feature files, IDs and tissues through read_screen and read_features."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bayes_fmmr import InputError, InputWarning, read_screen
from bayes_fmmr.data.align import align_features
from bayes_fmmr.io.reading import read_features

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")

MUTATIONS = "gene_symbol,model_id,effect\nTP53,S101,missense\nTP53,S101,nonsense\nBRAF,S103,missense\n"
MUTATIONS += "KRAS,S102,silent\nNRAS,S999,missense\n"
TISSUES = ["lung", "skin", "blood"] * 4


@pytest.fixture
def models(write, X):
    columns = {"model_id": "S" + X.index.astype(str), "BROAD_ID": "ACH-000" + X.index.astype(str)}
    return write("models.csv", pd.DataFrame(columns | {"tissue": TISSUES}, X.index))


def predicted(screen, *files, **options):
    return align_features(read_features(*files, **options), screen.X.columns, screen.X.mean().to_numpy())


def test_gdsc_expression_has_genes_in_rows(write, X, Y):
    table = X.T.add_prefix("DATA.").assign(**{"DATA.101.1": X.loc[101] + 2})
    table.insert(0, "GENE_title", "a gene, of note")
    table = pd.concat([table, table[:1].set_axis([""]), table[1:2]]).rename_axis("GENE_SYMBOLS")
    with pytest.warns(InputWarning, match=r"(?s)1 row without a name.*repeated name: KRAS.*1 line: 101"):
        screen = read_screen(Y, write("expression.txt", table, sep="\t"))
    X.loc[101] += 1
    assert_frame_equal(screen.X, X)


def test_unmarked_genes_in_rows_are_found_by_their_ids(write, X, Y):
    path = write("x.csv", X.T)
    screen = read_screen(Y, path)
    assert_frame_equal(screen.X, X)
    assert predicted(screen, path).to_numpy().tolist() == X.to_numpy().tolist()


def test_an_id_table_joins_depmap_to_cosmic(write, X, Y, models):
    depmap = write("omics.csv", X.set_axis([f"ACH-000{i}" for i in X.index]).add_suffix(" (673)"))
    for screen in (
        read_screen(Y, depmap, models),
        read_screen(Y, models, depmap),
        read_screen(Y, depmap, ids=models),
    ):
        assert_frame_equal(screen.X, X.add_suffix(" (673)"))
        assert screen.tissues.tolist() == TISSUES
    with pytest.raises(InputError, match=r"no lines in common.*ACH-000101.*side by side"):
        read_screen(Y, depmap)


def test_id_tables_chain_and_may_list_several_ids_in_a_cell(write, X, Y, models):
    own = write("own.csv", "freezer,sanger\n" + "".join(f"F{i},S{i};OLD{i}\n" for i in X.index))
    assert_frame_equal(read_screen(Y, X.set_axis([f"F{i}" for i in X.index]), ids=[own, models]).X, X)


def test_a_name_shared_by_two_models_joins_neither(write, X, Y):
    names = [f"N{i}" for i in X.index]
    table = pd.DataFrame({"model_name": [*names, "N101"], "COSMIC_ID": [*X.index, 999]})
    with pytest.warns(InputWarning, match="1 line with several rows: N101"):
        assert read_screen(Y.set_axis(names), X, ids=table).X.index.tolist() == names[1:]


def test_names_match_despite_punctuation_unless_both_spellings_are_lines(X, Y):
    Y = Y[:3].set_axis(["NCI-H23", "T-T", "TT"])
    with pytest.warns(InputWarning, match="ncih23 = NCI-H23"):
        screen = read_screen(Y, X[:2].set_axis(["ncih23", "TT"]))
    assert screen.X.index.tolist() == ["NCI-H23", "TT"]


def test_a_mutation_list_becomes_indicators(write, Y, models):
    path = write("mutations.csv", MUTATIONS)
    with pytest.warns(InputWarning, match="Dropped 9 lines absent from mutations.csv.*keep_unlisted"):
        screen = read_screen(Y, path, models)
    assert screen.X.to_dict("list") == {"BRAF_mut": [0, 0, 1], "TP53_mut": [1, 0, 0]}
    assert read_screen(Y, path, models, keep_unlisted=True).X["TP53_mut"].tolist() == [1] + [0] * 11


def test_a_gene_absent_from_new_lines_is_not_mutated(write, Y, models):
    screen = read_screen(Y, write("mutations.csv", MUTATIONS), models)
    with pytest.warns(InputWarning, match="not mutated: BRAF_mut"):
        new = predicted(screen, write("new.csv", "gene_symbol,model_id\nTP53,N1\nALK,N2\n"))
    assert new.to_dict("index") == {
        "N1": {"BRAF_mut": 0, "TP53_mut": 1},
        "N2": {"BRAF_mut": 0, "TP53_mut": 0},
    }
    with pytest.raises(InputError, match=r"lacks 1 feature.*BRAF_mut"):
        predicted(screen, write("matrix.csv", "line,TP53_mut\nN1,1\n"))


def test_long_expression_is_not_taken_for_mutations(write, X, Y):
    long = X.melt(ignore_index=False, var_name="gene", value_name="tpm")
    assert_frame_equal(read_screen(Y, write("x.csv", long)).X, X)
    with pytest.raises(InputError, match="several measurements"):
        read_screen(Y, long.assign(reads=7))


def test_several_files_join_and_shared_names_stay_apart(write, X, Y):
    files = (
        write("expression.csv", X.assign(tissue=TISSUES)),
        write("copies.csv", (2 * X[["TP53"]]).assign(tissue=TISSUES)[:0:-1]),
    )
    screen = read_screen(Y, *files)
    assert screen.X.index.tolist() == X.index[1:].tolist()
    assert screen.X["TP53 [copies]"].equals(2 * screen.X["TP53 [expression]"])
    assert screen.X.filter(like="tissue").shape[1] == 3
    renamed = [write(f"new_{path.name}", path.read_text()) for path in files]
    assert_frame_equal(predicted(screen, *renamed), screen.X)


def test_text_is_a_category_but_names_are_not(write, X, Y):
    table = X.assign(tissue=["LUNG", *TISSUES[1:]], owner=[f"person {i}" for i in X.index])
    with pytest.warns(InputWarning, match=r"(?s)LUNG = lung.*Left out the column 'owner'"):
        screen = read_screen(Y, write("x.csv", table))
    assert screen.X.columns.tolist() == [*X.columns, "tissue=blood", "tissue=lung", "tissue=skin"]
    assert screen.tissues.tolist() == TISSUES
    new = predicted(screen, write("new.csv", "line,BRAF,KRAS,TP53,tissue\nN1,1,2,,Skin\n"))
    assert new.loc["N1"].tolist() == pytest.approx([1, 2, X["TP53"].mean(), 0, 0, 1])


def test_tissues_from_indicators_a_file_or_a_column(write, X, Y, models):
    tissues = ["lung", "skin", "eye"] * 4
    indicators = pd.get_dummies(pd.Series(tissues, X.index), dtype=int).join(X)
    assert read_screen(Y, indicators).tissues.tolist() == tissues
    assert read_screen(Y, indicators.assign(lung=1)).tissues is None
    sites = write("sites.csv", pd.DataFrame({"organ": tissues}, X.index)[::-1])
    assert read_screen(Y, X, models, tissues=sites).tissues.tolist() == tissues
    assert read_screen(Y, X, sites, tissues="Organ").tissues.tolist() == tissues
    assert read_screen(Y, X, models, add_tissue=True).X["tissue=lung"].tolist() == [1, 0, 0] * 4
    with pytest.raises(InputError, match="Did you mean 'organ'"):
        read_screen(Y, X, sites, tissues="organs")
    with pytest.raises(InputError, match="add_tissue needs tissues"):
        read_screen(Y, X, add_tissue=True)


def test_hostile_names_stay_text(write, X, Y):
    names = ["<script>", "=SUM(A1)", "$x_$", "../a", "#1", "a,b", 'say "x"']
    X = pd.DataFrame(np.eye(7), names, names)
    screen = read_screen(write("y.csv", X + 1), write("x.csv", X))
    assert_frame_equal(screen.X, X)
    assert screen.select(names).Y.columns.tolist() == names
    assert "<script>" not in screen._repr_html_()


def test_features_are_required(Y):
    with pytest.raises(InputError, match="no features"):
        read_screen(Y)


def test_gdsc2_downloads_equal_the_same_data_as_clean_matrices(data_dir, write):
    files = [
        data_dir / "gdsc2" / name
        for name in ("GDSC2_fitted_dose_response.tsv", "GDSC_driver_mutations.csv", "model_list.csv")
    ]
    long = pd.read_csv(files[0], sep="\t")
    mutations, models = pd.read_csv(files[1]), pd.read_csv(files[2]).set_index("model_id")
    cosmic = long.groupby("SANGER_MODEL_ID")["COSMIC_ID"].first()
    mutations = mutations[mutations["model_id"].isin(cosmic.index)]
    X = (
        pd.crosstab(mutations["model_id"].map(cosmic), mutations["gene_symbol"])
        .clip(upper=1)
        .add_suffix("_mut")
    )
    Y = long.pivot(index="COSMIC_ID", columns="DRUG_NAME", values="LN_IC50")
    direct, clean = read_screen(*files), read_screen(write("y.csv", Y), write("x.csv", X))
    for screen in (direct, clean):
        assert_frame_equal(screen.X, X.astype(float), check_names=False, check_exact=True)
        assert_frame_equal(screen.Y, Y.loc[X.index], check_names=False, rtol=1e-14, atol=0)
    assert direct.tissues[cosmic["SIDM00848"]] == models.loc["SIDM00848", "tissue"]


def test_the_whole_gdsc2_table_keeps_every_value(data_dir):
    path = data_dir / "gdsc2" / "GDSC2_fitted_dose_response_all.csv.gz"
    screen = read_screen(path, data_dir / "gdsc2" / "GDSC_driver_mutations.csv", keep_unlisted=True)
    expected = pd.read_csv(path).pivot(index="COSMIC_ID", columns="DRUG_ID", values="LN_IC50")
    assert screen.Y.count().sum() == 195_277
    np.testing.assert_allclose(screen.Y, expected[screen.drug_info["id"].astype(int)], rtol=1e-12)


def test_the_papers_release_has_tissues_with_or_without_its_annotation(data_dir):
    files = [data_dir / "gdsc-r5" / f"{name}.csv" for name in ("ln_ic50", "features", "cell_lines", "drugs")]
    bare, full = read_screen(*files[:2]), read_screen(*files)
    assert_frame_equal(full.X, pd.read_csv(files[1], index_col=0).astype(float))
    assert_frame_equal(full.Y, bare.Y)
    assert bare.tissues.nunique() == 13
    assert bare.tissues.tolist() == full.tissues.tolist()
    assert full.drug_info["id"].notna().all()
