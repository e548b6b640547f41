"""Monte Carlo for means, probabilities, VaR and ES: plain, extrapolated and multilevel.

Each estimator is a `Design`: a weighted sum of the sample means of independent `Term`s. A method
is the set of designs that it allows. A `Pilot` samples the levels, the `Candidates` are priced from
their variances and biases, and either measured rounds (Giles, 2008) or closed forms (Lemaire and
Pagès, 2017) set the numbers of samples.
"""

from mlsa_dist.methods.montecarlo.multilevel import ML2R, MLMC, RombergMC
from mlsa_dist.methods.montecarlo.single import ExactMC, Multistep, PlainMC

METHODS = [ExactMC, PlainMC, RombergMC, Multistep, MLMC, ML2R]
