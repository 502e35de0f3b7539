# The bias of SDSS's galaxies at z = 0.5 to 0.6, and their ISW with Planck's temperature.
# It needs `pip install 'qg-likelihood[sky,ccl]'`. docs/tutorials/map.md has the commands
# that make isw.npz, isw_xi.txt and n_of_z.txt.

theory:
  camb:
  qg_likelihood.CCLTheory:
    n_of_z: n_of_z.txt
    rsd: true

likelihood:
  qg_likelihood.QGLikelihood:
    bundle: isw.npz
    data: isw_xi.txt

params:
  b_1: {prior: {min: 0.5, max: 5}, ref: 2, proposal: 0.1, latex: b}
  A_ISW: {prior: {min: -6, max: 6}, ref: 1, proposal: 1, latex: 'A_\mathrm{ISW}'}
  # Planck's best fit to all of its spectra.
  As: 2.10e-9
  ns: 0.96605
  H0: 67.32
  ombh2: 0.022383
  omch2: 0.12011
  tau: 0.0543
  mnu: 0.06

sampler:
  mcmc: {Rminus1_stop: 0.02, seed: 1}

output: chains/isw
