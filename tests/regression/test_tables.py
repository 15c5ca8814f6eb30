import numpy as np
import pytest

import dnspe
from dnspe.regression.tables import Regression, Tables
from tests.support.results import simulated

RANDOM = np.random.default_rng(3)
SITES = np.repeat([0, 1, 2], [12, 30, 7])
HUGE, TINY, OWN = (RANDOM.normal(centre, spread, 49) for centre, spread in [(1e9, 1e6), (0, 1e-6), (5, 1)])
TARGET = 2e-6 * HUGE + 3e6 * TINY + SITES * OWN + RANDOM.normal(size=49)
NAMES = ["Genève", "Bern", "Zürich"]
CLEAN = "site,y,huge,tiny,own\n" + "".join(
    f"{NAMES[site]},{','.join(map(repr, row))}\n"
    for site, row in zip(SITES, np.column_stack([TARGET, HUGE, TINY, OWN]).tolist(), strict=True)
)
MODEL = Regression("y", ["huge", "tiny"], ["own"], "site")


def fit(tmp_path, text, model=MODEL, encoding="utf-8"):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    return simulated(Tables([tmp_path / "t.csv"], model))


def test_columns_of_very_different_scale_give_the_pooled_answer(tmp_path):
    dummies = np.eye(3)[SITES]
    design = np.column_stack([HUGE / 1e6 - 1000, TINY * 1e6, dummies * OWN[:, None], dummies])
    best = np.linalg.lstsq(design, TARGET)[0]
    estimates = fit(tmp_path, CLEAN).estimates["rls"]
    np.testing.assert_allclose(estimates["global"], np.tile(best[:2] * [1e-6, 1e6], (3, 1)), rtol=1e-8)
    np.testing.assert_allclose(estimates["local"].T, [best[2:5], best[5:] - 1000 * best[0]], rtol=1e-8)


@pytest.mark.parametrize("intercept", ["global", "none"])
def test_the_intercept_can_be_shared_or_left_out(tmp_path, intercept):
    design = np.column_stack([OWN, np.ones(49)])[:, : 1 + (intercept == "global")]
    result = fit(tmp_path, CLEAN, Regression("y", ["own"], [], "site", intercept))
    np.testing.assert_allclose(result.estimates["rls"]["global"][0], np.linalg.lstsq(design, TARGET)[0], rtol=1e-8)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "cp1252"),
        ("Survey, 2024\n\n" + CLEAN.replace("\nBern", "\n,,,,\n\nBern"), "utf-8"),
        (CLEAN.replace("site,y,huge,tiny,own", ' Site ,"Y",HUGE,Tiny,own '), "utf-8"),
        (CLEAN.replace("\n", "\r").replace("-", "−"), "utf-8"),
    ],
    ids=["windows", "unicode-text", "decimal-commas", "title-and-blanks", "case", "mac"],
)
def test_a_file_as_people_save_it_gives_the_same_result(tmp_path, text, encoding):
    assert fit(tmp_path, text, encoding=encoding).coefficients == fit(tmp_path, CLEAN).coefficients


def test_names_in_a_guessed_code_page_get_a_note(tmp_path):
    assert "save it as UTF-8" in fit(tmp_path, CLEAN, encoding="cp1252").notes[0]
    assert fit(tmp_path, CLEAN).notes == []


@pytest.mark.slow
def test_a_terminal_without_unicode_gets_the_result_too(processes, tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN, "utf-8")
    line = "fit t.csv --node site --target y --global huge,tiny --figures none"
    assert "Gen?ve" in processes.dnspe(line, env={"PYTHONIOENCODING": "ascii"}).ends()


def test_rows_with_missing_cells_are_skipped_and_counted(tmp_path):
    result = fit(tmp_path, CLEAN + "Bern,1,NA,2,3\nBern,1,2,,3\nBern,1,2\n")
    assert result.coefficients == fit(tmp_path, CLEAN).coefficients
    assert [node["rows_skipped"] for node in result.nodes] == [0, 3, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y,aa,c\n1,2,3\n", "line 1: there is no column 'a'. Did you mean 'aa'"),
        ("y,a,b\n1,2,3\n1,two,3\n", "line 3, column a: 'two' is not numeric"),
        ("y,a,b\n1,1,2\n3,2,4\n2,3,6\n5,5,10\n", "'b' is collinear with 'a'"),
        ("y,a,b\n1,1,7\n3,2,7\n2,3,7\n5,5,7\n", "'b' is collinear: it is constant"),
        ("y;a;b\n1,234;1;2\n2;3;4\n", "'1,234' could be a decimal or thousands. Say which with --decimal"),
        ("y,a,b\n1,5,2,5,3,5\n", "line 2: 6 cells, but the header has 3"),
        ("", "empty"),
    ],
)
def test_a_problem_is_named(tmp_path, text, message):
    with pytest.raises(dnspe.InputError, match=f"t.csv.*{message}"):
        fit(tmp_path, text, Regression("y", ["a", "b"]))
