# Local f_NL from the w(theta) of SIMULATED quasars, through CAMB. It needs
# `pip install 'qg-likelihood[ccl]'`. Run it from the folder that holds data/:
#
#     qg-likelihood calibrate yaml/calibrate_f_NL.yaml --at yaml/f_NL.yaml -o f_NL.npz
#     qg-likelihood mock f_NL.npz --seed 1 -o f_NL_xi.txt
#     cobaya-run yaml/f_NL.yaml

theory:
  camb:
  qg_likelihood.CCLTheory:
    n_of_z: data/quasar_n_of_z.txt
    rsd: true
    k_max: 2

likelihood:
  qg_likelihood.QGLikelihood:
    bundle: f_NL.npz
    data: f_NL_xi.txt

params:
  f_NL:
    prior: {min: -50, max: 250}
    ref: 60                                # the fiducial, and so the mock's truth
    proposal: 20
    latex: f_\mathrm{NL}
  b_1: {prior: {min: 1.5, max: 3.5}, ref: 2.4, proposal: 0.1, latex: b}
  H0: 67.5
  ombh2: 0.0224
  omch2: 0.12
  As: 2.1e-9
  ns: 0.965

sampler:
  mcmc:
    Rminus1_stop: 0.02
    seed: 1                                # remove this for independent repeats

output: chains/f_NL
