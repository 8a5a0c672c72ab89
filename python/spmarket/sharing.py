"""Set-up that the fits of a batch have in common, built once: weights and their factorisations."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from spcore.factor import Analyses, shared_analyses
from spmarket.digest import digest

Arguments = ParamSpec("Arguments")
Built = TypeVar("Built")

# A model asks for two or three things, so this remembers a few sets of places.
_KEPT = 12


class Store(OrderedDict[tuple[Any, str], Any]):
    """What `shared` has built, and the symbolic factorisations of any family."""

    def __init__(self) -> None:
        super().__init__()
        self.analyses = Analyses()


_store: ContextVar[Store | None] = ContextVar("spmarket.store", default=None)


@contextmanager
def sharing(store: Store) -> Iterator[None]:
    """Within the block, `shared` keeps what it builds in `store`, which serves one thread."""
    tokens = _store.set(store), shared_analyses.set(store.analyses)
    try:
        yield
    finally:
        _store.reset(tokens[0])
        shared_analyses.reset(tokens[1])


def shared(
    build: Callable[Arguments, Built], *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Built:
    """`build(...)`; in a batch, what it gave before for equal arguments.

    It must depend on its arguments alone, and using what it gives must change no later answer.
    """
    if (store := _store.get()) is None:
        return build(*args, **kwargs)
    key = build, digest([args, kwargs])
    if key not in store:
        store[key] = build(*args, **kwargs)
        if len(store) > _KEPT:
            store.popitem(last=False)
    store.move_to_end(key)
    return store[key]
