import numpy as np
from scipy.sparse import csc_array

def inverse_diagonal(lower: csc_array, pivots: np.ndarray) -> np.ndarray: ...
