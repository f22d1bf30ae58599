"""Fixed effects as columns for statsmodels."""

import numpy as np
import pandas as pd
from scipy import linalg


def dummies(groups):
    """Without the redundant ones, with which statsmodels can stop short of the optimum."""
    columns = pd.get_dummies(groups, columns=list(groups), dtype=float)
    order = linalg.qr(columns, mode="r", pivoting=True)[1]
    return columns.iloc[:, np.sort(order[: np.linalg.matrix_rank(columns)])]
