"""The spatial error regression as spatialreg and spreg fit it."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from harness import Answer, run_r

# y, the regressors without the constant, and the weights.
Arrays = tuple[np.ndarray, np.ndarray, sparse.csr_array]


def spatialreg(
    arrays: Arrays, method: str, repeats: int, *, binary: bool = False
) -> Callable[[], Answer]:
    y, x, weights = arrays
    links = weights.tocoo()
    edges = pd.DataFrame({"from": links.row + 1, "to": links.col + 1})
    if not binary:
        edges["weight"] = links.data
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    return lambda: run_r("spatialreg.R", {"data": data, "edges": edges}, method, str(repeats))


def spreg_lu(arrays: Arrays) -> Callable[[], Answer]:
    import libpysal
    import spreg

    y, x, matrix = arrays
    weights = libpysal.weights.WSP(sparse.csr_matrix(matrix)).to_W(silence_warnings=True)

    def work() -> Answer:
        fit = spreg.ML_Error(y[:, None], x, weights, method="LU")
        return {"loglik": np.ravel(fit.logll)[0], "lambda": np.ravel(fit.lam)[0]}

    return work
