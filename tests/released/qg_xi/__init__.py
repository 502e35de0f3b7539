"""Written by `qg-likelihood montepython`. The options are in qg_xi.data."""

from montepython.likelihood_class import Likelihood

from qg_likelihood.adapters.montepython import MontePythonAdapter


class qg_xi(MontePythonAdapter, Likelihood):
    pass
