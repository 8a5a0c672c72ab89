"""Small panels of either kind, each with its dense covariance."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import spmarket as spm
from dense import panel

MODELS = ["unit", "store"]
WEIGHTS = ["voronoi", "directed", "binary", "binary directed", "islands"]


@dataclass
class Case:
    kind: str
    table: pd.DataFrame
    weights: spm.Weights

    @property
    def effect(self):
        return f"sigma_{self.kind}"

    @property
    def place(self):
        return "unit" if self.kind == "unit" else "zone"

    @property
    def response(self):
        return "sales" if self.kind == "unit" else "visits"

    @property
    def terms(self):
        return ["income", "price" if self.kind == "unit" else "size"]

    def model(self, table=None, **arguments):
        """Without arguments, on this case's weights."""
        table = self.table if table is None else table
        formula = f"log({self.response}) ~ " + " + ".join(f"log({term})" for term in self.terms)
        arguments = {"time": "period", **(arguments or {"weights": self.weights})}
        if self.kind == "unit":
            return spm.SpatialPanel(formula, table, **{"unit": "unit"} | arguments)
        return spm.StorePanel(formula, table, **{"store": "store", "zone": "zone"} | arguments)

    @property
    def x(self):
        return np.column_stack([np.ones(len(self.table)), np.log(self.table[self.terms])])

    @property
    def y(self):
        return np.log(self.table[self.response].to_numpy())

    @property
    def seen(self):
        return np.flatnonzero(np.isfinite(self.y))

    def cov(self, lam, ratio):
        """Among all rows, those without a response too."""
        w, period = self.weights.matrix.toarray(), self.table["period"].to_numpy()
        place = self.weights.ids.get_indexer(self.table[self.place])
        if self.kind == "unit":
            return panel.unit_cov(w, place, period, lam, ratio)
        store = self.table["store"].to_numpy()
        return panel.store_cov(w, store, period, place, lam, ratio, self.weights.standardized)

    def seen_cov(self, lam, ratio):
        return self.cov(lam, ratio)[np.ix_(self.seen, self.seen)]

    def fitted_cov(self, result):
        lam, sigma, effect = result.params[["lambda", "sigma", self.effect]]
        return sigma**2 * self.cov(lam, (effect / sigma) ** 2)


def make_case(kind, weights="voronoi", *, missing=0.0, periods=4, seed=1, params=None):
    options = {"periods": periods, "missing": missing, "seed": seed, "params": params}
    if kind == "unit":
        table = spm.simulate.spatial_panel(units=25, **options)
    else:
        table = spm.simulate.store_panel(stores=6, zones=6, **options)
    table = table.sample(frac=1, random_state=0)
    places = table.groupby("unit" if kind == "unit" else "zone")[["x", "y"]].first()
    make = {
        "voronoi": lambda: spm.Weights.voronoi(places, places.index),
        "directed": lambda: spm.Weights.knn(places, places.index, 3),
        "binary": lambda: spm.Weights.voronoi(places, places.index, standardize=False),
        "binary directed": lambda: spm.Weights.knn(places, places.index, 3, standardize=False),
        "islands": lambda: spm.Weights.distance_band(places, places.index, 0.9),
    }
    return Case(kind, table, make[weights]())
