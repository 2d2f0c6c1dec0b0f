"""Patients, batches and dates: from a column, or from the likeness of the samples."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bayes_fmmr import InputError, Screen, read_screen
from bayes_fmmr.data.screen import as_screen, by_position

pytestmark = pytest.mark.filterwarnings("ignore::bayes_fmmr.InputWarning")
BATCHES = ["B1", "B2", "B3"] * 4


def noise(lines, columns, seed=0):
    return np.random.default_rng(seed).normal(size=(lines, columns))


def groups_of(X):
    groups = as_screen(X, noise(len(X), 1, 9)).sample_groups
    return None if groups is None else pd.factorize(groups.iloc[:, 0])[0].tolist()


def test_a_batch_is_found_in_any_table(X, Y):
    batched = Y.assign(batch=BATCHES)
    long = batched.reset_index().melt(["COSMIC_ID", "batch"], var_name="drug", value_name="ln_ic50")
    for screen in (
        read_screen(batched, X),
        read_screen(long, X),
        read_screen(Y, X.assign(batch=BATCHES)),
        read_screen(Y, X, batched[["batch"]][::-1]),
        as_screen(X, batched),
        Screen(X.assign(batch=BATCHES), Y),
        Screen(X, batched),
        Screen(X, Y, sample_groups={"batch": BATCHES}),
    ):
        assert screen.sample_groups["batch"].tolist() == BATCHES
        assert screen.Y.columns.tolist() == Y.columns.tolist()
        assert "Grouped the lines by batch (3 groups)" in repr(screen)


@pytest.mark.parametrize(
    "name",
    [
        "RNA batch",
        "cohort",
        "run_id",
        "plate",
        "plate_id",
        "experiment",
        "pt_id",
        "case_submitter_id",
        "patient_barcode",
    ],
)
def test_a_numbered_grouping_is_no_drug(X, Y, name):
    screen = read_screen(Y.assign(**{name: [1, 2, 3] * 4}), X)
    assert screen.sample_groups[name].nunique() == 3 and name not in screen.Y


def test_measurements_with_limits_are_no_grouping(X, Y):
    screen = read_screen(Y.assign(LAB=[">9", *np.arange(11) / 4]), X)
    assert "LAB" in screen.Y and screen.sample_groups is None


def test_rows_of_two_studies_are_not_averaged(X, Y):
    both = pd.concat([Y.assign(study="ours"), (Y + 3).assign(study="theirs")])
    with pytest.raises(InputError, match="differ in study"):
        read_screen(both, X, average_replicates=True)


def test_groups_that_fit_no_lines_are_refused(X, Y):
    with pytest.raises(InputError, match="a label for each of the 12 lines"):
        Screen(X, Y, sample_groups=["litter"])


def test_patients_are_found_again_once_the_lines_are_renamed():
    X = pd.DataFrame(np.tile(noise(20, 300), (3, 1)) + 0.1 * noise(60, 300, 1)).rename(index="S{}".format)
    screen = as_screen(X, noise(60, 1))
    assert groups_of(screen.X.reset_index(drop=True)) == list(range(20)) * 3


def test_the_regressor_takes_the_groups_of_y(X, Y):
    screen = read_screen(Y.assign(batch=BATCHES), X)
    assert by_position(pd.DataFrame(noise(12, 3)), screen.Y).sample_groups["batch"].tolist() == BATCHES


def test_a_category_of_names_is_left_out(X, Y):
    owners = pd.Categorical([f"Jane Roe-{i}" for i in range(12)])
    assert "Roe" not in repr(as_screen(X.assign(owner=owners), Y))


def test_a_line_that_a_table_of_dates_lacks_is_kept(X, Y):
    dates = pd.DataFrame({"screening_date": ["2014-08-06", "2014-09-01"] * 5}, X.index[:10])
    screen = read_screen(Y, X, dates)
    assert screen.X.shape == X.shape
    assert screen.sample_groups["screening_date"].isna().tolist() == [False] * 10 + [True] * 2


def test_a_grouping_can_be_named_or_turned_off(X, Y):
    screen = read_screen(Y, X.assign(litter=[1, 2] * 6), sample_groups=["Litter"])
    assert screen.sample_groups["litter"].tolist() == ["1", "2"] * 6 and "litter" not in screen.X
    assert read_screen(Y.assign(batch=BATCHES), X, sample_groups=[]).sample_groups is None
    with pytest.raises(InputError, match="Did you mean 'litter'"):
        read_screen(Y, X.assign(litter=[1, 2] * 6), sample_groups="liter")


def test_groups_survive_subsets(X, Y):
    screen = read_screen(Y.assign(batch=BATCHES), X)
    for part in (
        screen.select("Axitinib", X.index[:7]),
        as_screen(screen.X[:7], screen.Y[:7]),
        Screen(screen.X[:7], screen.Y[:7]),
        replace(screen, X=screen.X[:7], Y=screen.Y[:7]),
    ):
        assert part.sample_groups["batch"].tolist() == BATCHES[:7]


@pytest.mark.parametrize("column", ["patient_name", "owner"])
@pytest.mark.parametrize("make", [as_screen, lambda X, Y: read_screen(Y, X)])
def test_names_that_were_left_out_are_held_nowhere(X, Y, make, column):
    people = 6 if column == "patient_name" else 12
    screen = make(X.assign(**{column: [f"Jane Roe-{i % people}" for i in range(12)]}), Y)
    assert "Roe" not in f"{screen!r} {screen.X.attrs} {screen.X.columns} {screen.sample_groups}"
    assert people == 12 or screen.sample_groups[column].nunique() == 6


def test_titles_and_comments_are_not_quoted(tmp_path, X, Y):
    path = tmp_path / "ic50.csv"
    path.write_text(f"Samples of Jane Roe\n{Y.to_csv()}# Jane Roe withdrew\n")
    account = " ".join(read_screen(path, X).account)
    assert "1 row above the header" in account and "(row 15)" in account and "Roe" not in account


def test_two_spellings_of_a_name_are_not_quoted_either(X, Y):
    names = ["JANE ROE-1", *(f"Jane Roe-{i}" for i in range(1, 12))]
    assert "roe" not in repr(read_screen(Y, X.assign(owner=names, patient=names))).lower()


@pytest.mark.parametrize(("patients", "copies", "error"), [(100, 3, 0.65), (20, 3, 0.1), (8, 4, 0.15)])
def test_samples_of_one_patient_are_found_by_their_expression(patients, copies, error):
    X = np.tile(noise(patients, 300), (copies, 1)) + error * noise(patients * copies, 300, 1)
    assert groups_of(X) == list(range(patients)) * copies


def test_samples_of_one_patient_are_found_by_their_mutations():
    rng = np.random.default_rng(0)
    X = np.tile(rng.random((100, 300)) < 0.08, (3, 1)) & (rng.random((300, 300)) < 0.8)
    assert groups_of(1.0 * X) == list(range(100)) * 3


def test_a_few_copies_among_strangers_are_joined_alone():
    X = noise(100, 200)
    assert groups_of(np.vstack([X, X[:3]])) == [*range(100), 0, 1, 2]


@pytest.mark.parametrize(("features", "factors", "tissues"), [(8, 8, 1), (300, 2, 1), (300, 300, 11)])
def test_lines_that_are_close_by_chance_or_by_tissue_are_strangers(features, factors, tissues):
    X = noise(400, factors) @ noise(factors, features, 1) / np.sqrt(factors) + 0.02 * noise(400, features, 2)
    assert groups_of(X + 10 * noise(11, features, 3)[np.arange(400) % tissues]) is None


def test_patients_with_the_same_few_mutations_are_strangers(data_dir):
    screen = read_screen(*(data_dir / f"cll/{name}.csv" for name in ("mean_viability", "features", "dates")))
    assert screen.sample_groups.columns.tolist() == ["screening_date"]
    assert screen.nouns.line == "patient" and screen.line_names is None
    assert (screen.kinds == "binary").all() and screen.X.isna().to_numpy().sum() == 3908
