# Fit a measured xi. The example file is SIMULATED, at A = 1.2 and k0 = 0.9.
# Run it from the folder that holds data/:
#
#     cobaya-run yaml/measured.yaml

theory:
  qg_likelihood.XiTheory:
    spectrum: gaussian   # P(k) = A 100/(L k0) exp(-(k/k0)^2)

likelihood:
  qg_likelihood.QGLikelihood:
    bundle: data/toy_range.npz   # from yaml/calibrate_range.yaml; it covers the prior below
    form: quasi_gaussian
    data: data/simulated_xi.txt
    n_lags: null         # all that the bundle and the data share

params:
  A:
    prior: {min: 0.1, max: 3.0}
    ref: 1.0
    proposal: 0.2
    latex: A
  k0:
    prior: {min: 0.5, max: 2.0}
    ref: 1.0
    proposal: 0.1
    latex: k_0

sampler:
  mcmc:
    Rminus1_stop: 0.003
    learn_every: 4000d   # steps are cheap, so test convergence on long stretches
    seed: 1              # remove this for independent repeats

output: chains/measured
