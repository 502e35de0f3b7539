# The forecast of Wilking & Schneider (2013), section 4, with the Gaussian likelihood.
#
#     cobaya-run yaml/gaussian.yaml

theory:
  qg_likelihood.XiTheory:
    spectrum: gaussian   # P(k) = A 100/(L k0) exp(-(k/k0)^2)

likelihood:
  qg_likelihood.QGLikelihood:
    bundle: toy          # N = 64, L = 100, fiducial A = k0 = 1
    form: gaussian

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

output: chains/gaussian
