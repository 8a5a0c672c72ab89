import datetime
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spmarket as spm
from spmarket.files import codec
from spmarket.intake.formula import check_safe
from spmarket.registry import FAMILIES

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="module")
def table():
    return spm.simulate.spatial_error(units=30).assign(kind=["a", "b", "c"] * 10)


def fit(table, formula="log(sales) ~ price + kind"):
    return spm.SpatialError(formula, table, coords=("x", "y")).fit()


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("family", FAMILIES)
def test_version_1_opens_whole_and_predicts_as_it_did(family, tmp_path):
    """The fixtures are never made again: they stand for the files that users hold."""
    result = spm.load(FIXTURES / "v1" / f"{family}.spm")
    expected = json.loads((FIXTURES / "v1" / f"{family}.json").read_text())
    assert result.params.to_dict() == expected["params"]
    np.testing.assert_allclose(result.predict(expected["new"]), expected["predictions"], rtol=1e-7)
    assert len(result.residuals) == result.nobs
    assert 0 <= result.moran().p <= 1
    result.report(tmp_path / "report.html")
    assert result.formula in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"row {i}" for i in range(30)], name="label"),
        pd.Index([1, "b", 2.5] * 10),
        pd.MultiIndex.from_product([["x", "y", "z"], range(10)], names=["a", "b"]),
        pd.date_range("2024-01-01", periods=30, tz="Europe/Paris")._with_freq(None),
        pd.period_range("2024-01", periods=30, freq="M"),
        pd.Index([datetime.date(2024, 1, 1)] * 30),
        pd.CategoricalIndex(["p", "q"] * 15),
        pd.Index([*range(29), None], dtype="Int64"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_any_index_survives(table, index, reloaded):
    result = fit(table.set_axis(index).astype({"kind": "category"}))
    pd.testing.assert_frame_equal(reloaded(result).predict(), result.predict(), check_exact=True)


def test_learned_transforms_and_numpys_names_survive(table, reloaded):
    result = fit(table, "np.log(sales) ~ poly(price, 2) + center(np.log(income)) + C(kind, Sum)")
    copy = reloaded(result)
    pd.testing.assert_series_equal(copy.params, result.params)
    pd.testing.assert_frame_equal(
        copy.predict(table[:2]), result.predict(table[:2]), check_exact=True
    )


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os').getcwd()",
        "I(price.__class__)",
        "np.load('file')",
        "I((lambda: 1)())",
        "I([c for c in price])",
        "I(price[0])",
        "{open('file', 'w')}",
        "log(**price)",
        "I(price + 9**9**9)",
        "I(price + 'a' * 10000000000)",
        "I(f'{price}')",
    ],
)
def test_code_in_a_formula_is_refused(term):
    with pytest.raises(spm.InputError, match="may not use|cannot be read"):
        check_safe(f"sales ~ {term}")


def test_a_formula_that_could_not_be_opened_is_not_saved(table, tmp_path):
    with pytest.raises(spm.InputError, match="as a column first"):
        fit(table, "sales ~ I(price.clip(0, 3))").save(tmp_path / "model.spm")
    assert not list(tmp_path.iterdir())


def replace_text(old, new):
    return lambda members: members.update({"model.json": members["model.json"].replace(old, new)})


def pickled_array(members):
    content = io.BytesIO()
    np.save(content, np.array([{}], dtype=object))
    members["arrays/0.npy"] = content.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (replace_text(b'"version": 1', b'"version": 2'), "newer spmarket.*version 2"),
        (replace_text(b"~ price", b"~ I(open(price))"), "may not use"),
        (replace_text(b'"error.result"', b'"os.system"'), "damaged"),
        (replace_text(b'"nobs"', b'"predict"'), "damaged"),
        (lambda members: members.pop("arrays/1.npy"), "damaged"),
        (lambda members: members.update({"model.json": b"{"}), "damaged"),
        (pickled_array, "damaged"),
    ],
)
def test_a_changed_file_gets_a_clear_error(table, tmp_path, change, message):
    fit(table).save(tmp_path / "model.spm")
    with pytest.raises(spm.InputError, match=message):
        spm.load(rewritten(tmp_path / "model.spm", change))


def test_a_cut_or_corrupted_file_never_gives_other_numbers(table, tmp_path):
    result, path = fit(table), tmp_path / "model.spm"
    result.save(path)
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), 97):
        for content in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :],
        ):
            path.write_bytes(content)
            try:
                pd.testing.assert_frame_equal(spm.load(path).predict(), result.predict())
            except spm.InputError:
                refused += 1
    assert refused > len(whole) / 97


def test_an_interrupted_save_keeps_the_old_file(table, tmp_path, monkeypatch):
    path = tmp_path / "model.spm"
    path.write_text("old")

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(codec.np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(table).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
