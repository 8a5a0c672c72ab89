"""The equations that a panel supports: their cells, and the names of their parameters."""

from collections.abc import Mapping

import numpy as np

from spcore.arrays import Floats
from spcore.response.fit import as_point
from spcore.response.likelihood import Cells
from spmarket.exceptions import InputError
from spmarket.parameters import Parameter, scale_parameter
from spmarket.response.intake import Panel, term_label

# A change below this share of a variable's size is rounding.
_STILL = 1e-12


class System:
    """`cells` holds the design's rows in `order`, and `slots` names each place of a point.

    A marketing variable has an equation unless it is `still`, never changing within a market, or
    no market has two periods. `depth` is the most periods that any market has.
    """

    def __init__(self, y: Floats, x: Floats, names: tuple[str, ...], panel: Panel) -> None:
        self.panel, self.names = panel, names
        self.order = np.lexsort((panel.period, panel.market))
        y, x, market = y[self.order], x[self.order], panel.market[self.order]
        self.depth = int(np.bincount(market).max())
        self.marketing = [names.index(name) for name in panel.marketing]

        changes = np.abs(x[1:] - x[:-1])
        if panel.structure != "independent":
            changes = changes[market[1:] == market[:-1]]
        noise = _STILL * np.abs(x).max(axis=0)
        moves = (changes.max(axis=0, initial=0.0) > noise) & (self.depth > 1)
        self.equations = [names[j] for j in self.marketing if moves[j]]
        self.still = [names[j] for j in self.marketing if not moves[j] and self.depth > 1]

        self.sloped = [names.index(name) for name in panel.random_slopes]
        self.slope_centres = x[:, self.sloped].mean(axis=0)
        varying = x[:, self.sloped] - self.slope_centres
        for j, column in zip(self.sloped, varying.T, strict=True):
            if np.abs(column).max() <= noise[j]:
                raise InputError(f"{names[j]!r} is constant, so it cannot have a random slope.")
        modelled = x[:, [j for j in self.marketing if moves[j]]]
        self.cells = Cells(y, x, modelled, varying, market, panel.period[self.order])

        def each(kind: str) -> list[str]:
            return [own(kind, name) for name in self.equations]

        self.slots = [
            *names,
            *each("mean"),
            *("sigma_market", *each("endogeneity"), "rho", *each("rho"), "sigma", *each("sigma")),
            *each("loading"),
            *(own("sigma_slope", name) for name in panel.random_slopes),
            "lambda",
        ]

    def parameters(self, lam: Parameter) -> list[Parameter]:
        """Those that the structure has, in the order of the summary. The rest are zero."""
        full, timed = self.panel.structure == "full", self.panel.structure != "independent"
        shared = len(self.equations) > 1
        listed = [Parameter(name) for name in self.names]
        listed += [lam, _spread("sigma_market")] * full
        listed += [*[_correlation("rho")] * timed, scale_parameter()]
        for name in self.names:
            if name in self.equations:
                sigma = own("sigma", name)
                listed.append(Parameter(own("mean", name)))
                listed += [Parameter(own("endogeneity", name))] * full
                listed += [_correlation(own("rho", name))] * timed
                listed.append(_spread(sigma) if shared else scale_parameter(sigma))
                listed += [Parameter(own("loading", name))] * shared
            if name in self.panel.random_slopes:
                listed.append(_spread(own("sigma_slope", name)))
        return listed

    def point(self, values: Mapping[str, float]) -> Floats:
        return as_point(np.array([values.get(name, 0.0) for name in self.slots]), self.cells)


def own(kind: str, name: str) -> str:
    """The name of a marketing variable's own parameter."""
    return f"{kind}[{term_label(name)}]"


def _spread(name: str) -> Parameter:
    return Parameter(name, 0.0, closed=(True, False), link="log")


def _correlation(name: str) -> Parameter:
    return Parameter(name, -1.0, 1.0, link="logit")
