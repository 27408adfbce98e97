"""The first change: a method for ``NominalGEE``, in place of its own."""

import numpy as np
from statsmodels.genmod import generalized_estimating_equations as gee


class NominalGEE(gee.NominalGEE):
    """NominalGEE with the full derivative of the multinomial probabilities."""

    def mean_deriv(self, exog: np.ndarray, lin_pred: np.ndarray) -> np.ndarray:
        """
        Derivative of the expected endog with respect to the parameters.

        Parameters
        ----------
        exog : ndarray
            The expanded design of one cluster.
        lin_pred : ndarray
            The values of the linear predictor.

        Returns
        -------
        ndarray
            The derivative, with the shape of `exog`.

        Notes
        -----
        The derivative of p_j in the k-th linear predictor of the same
        response is p_j * ([j = k] - p_k), which is not zero for j != k.
        """
        probs = self.family.link.inverse(lin_pred).reshape(-1, self.ncut, 1)
        rows = exog.reshape(-1, self.ncut, exog.shape[1])
        centered = rows - (probs * rows).sum(axis=1, keepdims=True)
        return (probs * centered).reshape(exog.shape)
