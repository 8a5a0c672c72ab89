import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from formulaic import model_matrix

import spmarket as spm
from spmarket.intake.sample import take_sample
from spmarket.intake.table import as_table
from spmarket.remarks import Remarks


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    columns = {name: rng.uniform(0.1, 0.9, 30) for name in ("y", "a", "b", "unit price", "lambda")}
    return pd.DataFrame(columns | {"kind": ["x", "y", "z"] * 10, "year": [2020, 2021] * 15})


def sample(formula, data, **options):
    return take_sample(formula, as_table(data), Remarks(quiet=True), **options)


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "log(a) + I(a**2 - 2 * b) - 1",
        "a * log(b) + year",
        "`unit price` + log(`unit price`) + {a / b}",
        "np.log(a) + kind + C(year):b",
        "center(log(a)) + poly(b, 2) + I(a > 0.5)",
    ],
)
def test_terms_match_formulaic_at_the_fit_and_on_new_rows(table, right):
    design, expected = sample(f"log(y) ~ {right}", table).design, model_matrix(right, table)
    assert design.names == tuple(expected.columns) == tuple(design.spec.column_names)
    np.testing.assert_allclose(design.x, expected.astype(float))
    np.testing.assert_allclose(design.matrix(table[3:5]), expected[3:5].astype(float), atol=1e-14)
    np.testing.assert_allclose(design.y, np.log(table["y"]))


@pytest.mark.parametrize(
    "convert",
    [
        polars.from_pandas,
        pyarrow.Table.from_pandas,
        lambda table: table.to_dict("list"),
        lambda table: table.convert_dtypes(),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.astype(object),
        lambda table: table.astype({"y": str, "kind": "category"}),
        lambda table: table.assign(kind=table["kind"] + ["", " "] * 15),
    ],
)
def test_any_kind_of_table_gives_the_same_arrays(table, convert):
    formula = "logit(y) ~ a + kind + C(year)"
    plain, other = sample(formula, table).design, sample(formula, convert(table)).design
    assert other.names == plain.names
    np.testing.assert_allclose(np.c_[other.x, other.y], np.c_[plain.x, plain.y])
    np.testing.assert_allclose(plain.matrix(as_table(convert(table))), plain.x)


def test_dropped_rows_leave_no_trace_in_levels_or_centres(table):
    table.index += 100
    table.loc[100, ["y", "kind"]] = 1.0, "only here"
    table.loc[101, "a"], table.loc[102, "b"], table.loc[103, "b"] = 0.0, np.nan, np.inf
    table.loc[104, "kind"] = " "
    formula = "logit(y) ~ center(log(a)) + b + kind"
    taken = sample(formula, table)
    assert taken.dropped["reason"].to_dict() == {
        100: "y not between 0 and 1 under a logit",
        101: "zero or negative a under a log",
        102: "missing b",
        103: "infinite b",
        104: "missing kind",
    }
    np.testing.assert_array_equal(taken.design.x, sample(formula, table[5:]).design.x)


def test_integer_powers_do_not_wrap(table):
    table["big"] = np.arange(30, dtype=np.int32) * 100_000
    assert sample("y ~ I(big**2)", table).design.x[-1, 1] == 2_900_000.0**2


def test_a_reserved_name_is_wrapped(table):
    assert sample("y ~ lambda", table, reserved=["lambda"]).design.names[1] == "beta[lambda]"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + b + I(a - b)", r"'I\(a - b\)' is a combination of 'a', 'b'\."),
        ("y ~ year + C(year)", "collinear.*year"),
        ("y ~ I(0 * a)", "zero in every"),
        ("I(0 * y + 2) ~ a", "constant"),
        ("I(2 * a) ~ a + b", "exact combination of 'a'"),
        ("y ~ C(a)", "Too few rows: 30"),
        ("y ~ knd", "no column 'knd'.*Did you mean 'kind'"),
        ("y ~ log(kind)", "'kind' must hold numbers, but has 'x'"),
        ("y ~ (a", "cannot be read"),
        ("a + b", "one response"),
        ("y + a ~ b", "one response"),
        ("y ~ nonsense(a)", "cannot be evaluated.*nonsense"),
        ("log(-y) ~ a", "No row can be used: 30 with zero or negative y"),
        (None, "must be text"),
    ],
)
def test_a_formula_that_cannot_be_fitted_is_named(table, formula, message):
    with pytest.raises(spm.InputError, match=message):
        sample(formula, table)


def test_numbers_stored_as_text_are_not_taken_for_categories(table):
    table["a"] = (table["a"] * 1e5).map("{:,.0f}".format)
    with pytest.raises(spm.InputError, match="numbers stored as text"):
        sample("y ~ a", table)


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("kind", {"kind": "w"}, "'kind' has the new level 'w'"),
        ("C(year)", {"year": 2030}, "'year' has the new level 2030"),
        ("C(year // 2021)", {"year": 5000}, "new level"),
        ("a", {"a": [0.5, np.nan]}, "row 1: missing a"),
    ],
)
def test_new_rows_that_cannot_be_predicted_are_named(table, term, change, message):
    with pytest.raises(spm.InputError, match=message):
        sample(f"y ~ {term}", table).design.matrix(table[:2].assign(**change))


@pytest.mark.parametrize("data", [[1, 2], np.ones((3, 3)), "sales.csv", pd.DataFrame({"y": []})])
def test_what_is_not_a_table_is_refused(data):
    with pytest.raises(spm.InputError, match="table|no rows"):
        as_table(data)
