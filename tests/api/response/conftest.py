import pytest

import spmarket as spm


@pytest.fixture
def build():
    """A model of a simulated table, with some arguments changed."""

    def model(table, formula=None, **changes):
        arguments = {"market": "market", "time": "week", "coords": ("east", "north")}
        return spm.MarketResponse(
            formula or table.attrs["formula"],
            table,
            **table.attrs.get("arguments", arguments) | changes,
        )

    return model
