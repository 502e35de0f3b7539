# Fit the Lyman-alpha forest. docs/lya.md shows how to make the two files.
#
#     cobaya-run yaml/lya.yaml

theory:
  qg_likelihood.XiTheory:
    spectrum: lya_pd13   # alpha_F, B_F and beta_F keep their defaults unless listed below

likelihood:
  qg_likelihood.QGLikelihood:
    bundle: lya/bundle.npz
    data: lya/xi.txt

params:
  A_F:
    prior: {min: 0.03, max: 0.12}
    ref: 0.064
    proposal: 0.003
    latex: A_\mathrm{F}
  n_F:
    prior: {min: -3.1, max: -2.2}
    ref: -2.55
    proposal: 0.04
    latex: n_\mathrm{F}

sampler:
  mcmc:
    Rminus1_stop: 0.003
    learn_every: 2000d
    seed: 1              # remove this for independent repeats

output: chains/lya
