"""The parameters' names and ranges, and their priors: normals cut to those ranges."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spcore.arrays import Floats
from spcore.kriging.covariance import MOST_INTERACTION
from spcore.kriging.sampler import MOST_PHASE, Prior
from spcore.kriging.series import fit_markets, lag_correlation
from spmarket.arguments import positive_number, real_number
from spmarket.exceptions import InputError, listing
from spmarket.kriging.panel import INTERCEPT, SHOCK, Grid, Panel, shock_field
from spmarket.parameters import Parameter, read_values

_MOST_RHO = 0.999
# sigma_independent keeps this share of its prior's scale, or the covariance would be singular.
_FLOOR = 1e-4
# A frequency's prior ends this many standard deviations above its mean, which bounds the rank.
_FREQUENCY_REACH = 5
# With the Bessel kernel, a predicted place may lie this many times further out than any market.
MOST_REACH = 10


class Normal(NamedTuple):
    mean: float
    sd: float
    start: float = 0.0


def rho_name(term: str | None) -> str:
    return "rho" if term is None else f"rho[{term}]"


def theta_names(panel: Panel, field: str) -> list[str | None]:
    """The names of a field's theta; None for those of a component that it lacks."""
    retailer, distance = (name in panel.components[field] for name in ("retailer", "distance"))
    scale = "frequency" if panel.kernel == "bessel" else "field_range"
    kinds = ["interaction", scale, "sigma_retailer", "sigma_distance", "sigma_independent"]
    present = [retailer, distance, retailer, distance, True]
    return [f"{kind}[{field}]" if has else None for kind, has in zip(kinds, present, strict=True)]


def read_theta(panel: Panel, field: str, values: Mapping[str, float]) -> Floats:
    return np.array([values[name] if name else 0.0 for name in theta_names(panel, field)])


def theta_parameters(names: Sequence[str | None]) -> list[Parameter]:
    ranges = [
        (-MOST_INTERACTION, MOST_INTERACTION, (True, True)),
        (0.0, np.inf, (False, False)),
        *[(0.0, np.inf, (True, False))] * 2,
        (0.0, np.inf, (False, False)),
    ]
    return [Parameter(name, *span) for name, span in zip(names, ranges, strict=True) if name]


def rho_parameter(term: str | None) -> Parameter:
    return Parameter(rho_name(term), -_MOST_RHO, _MOST_RHO, (True, True))


def list_parameters(grid: Grid, coefficients: Sequence[str]) -> list[Parameter]:
    """The formula's `coefficients`, the covariates', the rho's, and each field's theta."""
    names = [*coefficients, *(name for names, _ in grid.covariates.values() for name in names[1:])]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"{listing(repeated)} is both in the formula and in covariates; keep one.")
    parameters = [*map(Parameter, names), *map(rho_parameter, [None, *grid.terms])]
    for field in grid.panel.components:
        parameters += theta_parameters(theta_names(grid.panel, field))
    return parameters


def read_priors(given: Any, parameters: Sequence[Parameter]) -> dict[str, tuple[float, float]]:
    """The user's priors, each a mean and a standard deviation."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError("priors must map names to a mean and an sd, such as {'rho': (0.5, 0.2)}.")
    closed = [Parameter(p.name, p.lower, p.upper, (True, True)) for p in parameters]
    priors = {}
    for name, prior in given.items():
        if isinstance(prior, str) or not isinstance(prior, Sequence) or len(prior) != 2:
            raise InputError(f"The prior of {name!r} must be a mean and an sd, not {prior!r}.")
        mean = real_number(f"The prior mean of {name!r}", prior[0])
        (known,) = read_values({name: mean}, closed, "priors")
        priors[known] = mean, positive_number(f"The prior sd of {name!r}", prior[1])
    return priors


def assemble_priors(
    grid: Grid,
    parameters: Sequence[Parameter],
    given: Mapping[str, tuple[float, float]],
    held: Mapping[str, float],
) -> dict[str, Prior]:
    defaults, priors = _defaults(grid), {}
    for parameter in parameters:
        name, default = parameter.name, defaults[parameter.name]
        mean, sd = (held[name], 0.0) if name in held else given.get(name, default[:2])
        lower, upper = max(parameter.lower, mean - 1e3 * sd), min(parameter.upper, mean + 1e3 * sd)
        is_theta = parameter.lower == 0
        if is_theta and name.startswith("sigma_independent[") and sd > 0:
            lower = max(lower, _FLOOR * min(sd, default.sd))
        if is_theta and name.startswith("frequency["):
            upper = mean + _FREQUENCY_REACH * sd
            check_frequency(name, upper, grid.sites.extent, grid.panel.coordinates.unit)
        start = float(np.clip(default.start, mean - 2 * sd, mean + 2 * sd))
        priors[name] = Prior(mean, sd, lower, upper, start)
    return priors


def check_frequency(name: str, value: float, extent: float, unit: str) -> None:
    most = MOST_PHASE / MOST_REACH / extent
    if value > most * (1 + 1e-9):
        raise InputError(
            f"{name} could reach {value:.4g}, and may be at most {most:.4g}. It is in radians per "
            f"unit of distance ({unit}), and the markets span {extent:.4g}."
        )


def _defaults(grid: Grid) -> dict[str, Normal]:
    """Weak priors on the data's own scales, with starting values from each market's own fit."""
    total, within = float(np.nanstd(grid.response)), _within_sd(grid.response)
    levels = np.nanmean(grid.response, axis=1)
    between = max(float(levels.std()), within / np.sqrt(grid.response.shape[1]))
    defaults = _shock_defaults(grid, None, grid.response, grid.field_columns)

    units = [total, *(within / _within_sd(panel) for panel in grid.regressors)]
    for (field, (names, z)), unit in zip(grid.covariates.items(), units, strict=True):
        is_level = field == INTERCEPT
        defaults[names[0]] = Normal(float(levels.mean()) if is_level else 0.0, 10 * unit)
        for name, column in zip(names[1:], z.T[1:], strict=True):
            defaults[name] = Normal(0.0, 10 * unit / (column.std() or 1.0))
        scale, start = (2.5 * between, between) if is_level else (unit, 0.2 * unit)
        defaults |= _theta_defaults(grid, field, scale, start)
    for name, column in zip(grid.panel.controls, grid.control_columns, strict=True):
        defaults[name] = Normal(0.0, 10 * total / (column[grid.observed].std() or 1.0))
    for term, panel in zip(grid.terms, grid.regressors, strict=True):
        defaults |= _shock_defaults(grid, term, panel, grid.columns[:1])
    return defaults


def _shock_defaults(
    grid: Grid, term: str | None, panel: Floats, columns: Floats
) -> dict[str, Normal]:
    residuals, within = fit_markets(panel, columns, 0.0).residuals, _within_sd(panel)
    rho = float(np.clip(lag_correlation(residuals, grid.observed), -0.8, 0.8))
    start = max(residuals[grid.observed].std() * np.sqrt(1 - rho**2), 1e-2 * within)
    field = SHOCK if term is None else shock_field(term)
    defaults = _theta_defaults(grid, field, 2.5 * within, start)
    return defaults | {rho_name(term): Normal(0.0, 10.0, rho)}


def _theta_defaults(grid: Grid, field: str, scale: float, total: float) -> dict[str, Normal]:
    """`scale` is the prior's for a component's standard deviation; `total` guesses the field's."""
    panel, extent = grid.panel, grid.sites.extent or 1.0
    start, lift = total / np.sqrt(1 + len(panel.components[field])), 1 / np.sqrt(herfindahl(grid))
    bessel = panel.kernel == "bessel"
    normals = [
        Normal(0.0, 10.0),
        Normal(0.0, 10 / extent, 5 / extent) if bessel else Normal(0.0, extent, extent / 5),
        Normal(0.0, scale * lift, start * lift),
        Normal(0.0, scale, start),
        Normal(0.0, scale, start),
    ]
    names = theta_names(panel, field)
    return {name: normal for name, normal in zip(names, normals, strict=True) if name}


def herfindahl(grid: Grid) -> float:
    """The markets' mean sum of squared shares: the retailer variance without interaction."""
    if grid.panel.retailers is None:
        return 1.0
    shares = grid.panel.retailers._structure.shares[:, grid.sites.hosts]
    return float((shares.data**2).sum() / shares.shape[1])


def _within_sd(panel: Floats) -> float:
    return float(np.nanstd(panel - np.nanmean(panel, axis=1, keepdims=True)))
