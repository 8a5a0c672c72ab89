"""Ids: kept as written, ordered whatever the order of the rows, and matched across tables."""

import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spcore.arrays import Ints
from spmarket.exceptions import InputError, listing
from spmarket.intake.table import name_rows

_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)(\.0*)?")


class Ids(NamedTuple):
    """Row i has the id labels[codes[i]]; the code of a missing id is -1."""

    codes: Ints
    labels: pd.Index


def id_key(value: Any) -> str:
    """One spelling for 7, 7.0, "7", "7.0" and " 7 ". "007" stays distinct."""
    if isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer()):
        return str(int(value))  # type: ignore[call-overload]
    text = str(value).strip()
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


def encode_ids(values: Any) -> Ids:
    """Codes into the distinct ids, sorted: whole numbers by value, then text."""
    index = as_index(values)
    if index.dtype.kind in "iu" and not index.hasnans:
        codes, labels = pd.factorize(index, sort=True)
        return Ids(codes, labels.rename(index.name))
    codes, written = pd.factorize(index)
    keys = [id_key(value) for value in written.tolist()]
    first = {key: place for place, key in reversed(list(enumerate(keys))) if key}
    ordered = sorted(first, key=_sort_key)
    rank = {key: place for place, key in enumerate(ordered)}
    recoded = np.array([*(rank.get(key, -1) for key in keys), -1], dtype=np.int64)
    return Ids(recoded[codes], written[[first[key] for key in ordered]].rename(index.name))


def complete_ids(values: pd.Series | pd.Index, role: str) -> Ids:
    """The ids of new rows, each of which needs one."""
    ids = encode_ids(values)
    if (ids.codes < 0).any():
        rows = values.index if isinstance(values, pd.Series) else values
        raise InputError(f"The {role} is missing in {name_rows(rows, ids.codes < 0)}.")
    return ids


def as_index(values: Any) -> pd.Index:
    """Ids as a flat index with a plain dtype."""
    if isinstance(values, str) or not hasattr(values, "__iter__"):
        raise InputError(f"Ids must be a sequence, not {values!r}.")
    if isinstance(values, np.ndarray) and values.ndim != 1:
        raise InputError(f"Ids must be one-dimensional, not of shape {values.shape}.")
    index = pd.Index(
        values if isinstance(values, pd.Series | pd.Index | np.ndarray) else list(values)
    )
    if isinstance(index, pd.CategoricalIndex):
        return pd.Index(np.asarray(index), name=index.name)
    return index.to_flat_index()


def locate_ids(wanted: Any, known: pd.Index) -> Ints:
    """The place of each wanted id among the distinct `known` ones, or -1.

    An id that lost its leading zeros in one table still matches, if only one id can be meant.
    """
    wanted = as_index(wanted)
    if wanted.dtype.kind in "iu" and known.dtype.kind in "iu":
        return known.get_indexer(wanted)
    codes, labels = encode_ids(wanted)
    keys = [id_key(label) for label in labels.tolist()]
    places = {id_key(label): place for place, label in enumerate(known.tolist())}
    if unmatched := set(keys) - set(places):
        theirs = _by_value(set(places) - set(keys))
        for value, ours in _by_value(unmatched).items():
            if len(ours) == 1 and len(theirs.get(value, ())) == 1:
                places[ours[0]] = places[theirs[value][0]]
    return np.array([*(places.get(key, -1) for key in keys), -1], dtype=np.int64)[codes]


def number_ids(labels: pd.Index, known: pd.Index) -> Ints:
    """Each distinct label's place among the known ids; new ones are numbered after them."""
    places = locate_ids(labels, known)
    places[places < 0] = len(known) + np.arange(np.count_nonzero(places < 0))
    return places


def distinct_ids(values: Any, what: str) -> pd.Index:
    """The ids in their given order, none missing or repeated."""
    index = as_index(values)
    ids = encode_ids(index)
    if (ids.codes < 0).any():
        places = listing(np.flatnonzero(ids.codes < 0).tolist())
        raise InputError(f"{what} has missing ids, at positions {places}.")
    if len(ids.labels) < len(index):
        repeated = ids.labels[np.bincount(ids.codes) > 1]
        raise InputError(f"{what} repeats {listing(repeated)}; each id must appear once.")
    return index


def check_unique(keys: Mapping[Any, Ids]) -> None:
    """Refuse two rows with the same ids in all of the named columns."""
    combined = np.zeros(len(next(iter(keys.values())).codes), dtype=np.int64)
    for ids in keys.values():
        combined = pd.factorize(combined * (len(ids.labels) + 1) + ids.codes)[0]
    complete = np.logical_and.reduce([ids.codes >= 0 for ids in keys.values()])
    repeats = np.flatnonzero(pd.Index(combined).duplicated() & complete)
    if len(repeats):
        repeats = repeats[~pd.Index(combined[repeats]).duplicated()]
        shown = "; ".join(
            ", ".join(
                f"{name} {listing([ids.labels[ids.codes[row]]])}" for name, ids in keys.items()
            )
            for row in repeats[:5]
        )
        more = f" (and {len(repeats) - 5:,} more)" if len(repeats) > 5 else ""
        raise InputError(
            f"The same key is repeated in more than one row: {shown}{more}. "
            "Sum or remove the duplicates first."
        )


def _sort_key(key: str) -> tuple[int, int, str]:
    return (0, int(key), key) if _WHOLE_NUMBER.fullmatch(key) else (1, 0, key)


def _by_value(keys: set[str]) -> dict[int, list[str]]:
    groups: dict[int, list[str]] = {}
    for key in filter(_WHOLE_NUMBER.fullmatch, keys):
        groups.setdefault(int(key), []).append(key)
    return groups
