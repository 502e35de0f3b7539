# Shear, gamma_t and w(theta) of DES Y1. It needs `pip install 'qg-likelihood[ccl,sacc]'`,
# and the SACC file tests/legacy_sacc_data.fits of github.com/LSSTDESC/firecrown, which has
# the 457 points that the survey's cuts leave. Save that as des_y1.fits, or change the paths.
#
#     qg-likelihood calibrate yaml/calibrate_des_y1.yaml --at yaml/des_y1.yaml -o des_y1.npz
#     cobaya-run yaml/des_y1.yaml
#     qg-likelihood check yaml/des_y1.yaml
#
# The priors are those of examples/des-y1-values.ini and des-y1-priors.ini in
# github.com/joezuntz/cosmosis-standard-library; Cobaya's des_y1 has others for the lenses'
# shifts. What differs: the survey frees Omega_b and the neutrinos' mass, its prior is flat
# in As or sigma8, and it uses Limber's approximation at all multipoles.

theory:
  camb:
    extra_args: {halofit_version: takahashi}
  qg_likelihood.CCLTheory:
    n_of_z: des_y1.fits

likelihood:
  qg_likelihood.QGLikelihood:
    bundle: des_y1.npz
    data: des_y1.fits

params:
  # CAMB takes sigma8 and omch2, so these two are only sampled, and dropped.
  S8:
    prior: {min: 0.5, max: 1.1}
    ref: 0.77
    proposal: 0.015
    drop: true
    latex: S_8
  Omega_m:
    prior: {min: 0.1, max: 0.9}
    ref: 0.27
    proposal: 0.03
    drop: true
    latex: \Omega_\mathrm{m}
  sigma8:
    value: "lambda S8, Omega_m: S8 * (0.3 / Omega_m) ** 0.5"
    latex: \sigma_8
  omch2:
    value: "lambda Omega_m, H0, ombh2, mnu: Omega_m * (H0 / 100) ** 2 - ombh2 - mnu / 93.14"
    latex: \Omega_\mathrm{c} h^2
  H0: {prior: {min: 55, max: 90}, ref: 70, proposal: 3, latex: H_0}
  ns: {prior: {min: 0.87, max: 1.07}, ref: 0.96, proposal: 0.04, latex: n_s}
  Omega_b: {value: 0.048, drop: true}
  ombh2: {value: "lambda Omega_b, H0: Omega_b * (H0 / 100) ** 2", derived: false}
  mnu: 0.06
  A_IA: {prior: {min: -5, max: 5}, ref: 0.5, proposal: 0.2, latex: 'A_\mathrm{IA}'}
  eta_IA: {prior: {min: -5, max: 5}, ref: 0, proposal: 1, latex: '\eta_\mathrm{IA}'}
  # Tracers 1 to 4 are the sources.
  dz_1: {prior: {dist: norm, loc: -0.001, scale: 0.016}, ref: -0.001, proposal: 0.016}
  dz_2: {prior: {dist: norm, loc: -0.019, scale: 0.013}, ref: -0.019, proposal: 0.013}
  dz_3: {prior: {dist: norm, loc: 0.009, scale: 0.011}, ref: 0.009, proposal: 0.011}
  dz_4: {prior: {dist: norm, loc: -0.018, scale: 0.022}, ref: -0.018, proposal: 0.022}
  m_1: {prior: {dist: norm, loc: 0.012, scale: 0.023}, ref: 0.012, proposal: 0.023}
  m_2: {prior: {dist: norm, loc: 0.012, scale: 0.023}, ref: 0.012, proposal: 0.023}
  m_3: {prior: {dist: norm, loc: 0.012, scale: 0.023}, ref: 0.012, proposal: 0.023}
  m_4: {prior: {dist: norm, loc: 0.012, scale: 0.023}, ref: 0.012, proposal: 0.023}
  # Tracers 5 to 9 are the lenses.
  dz_5: {prior: {dist: norm, loc: 0.008, scale: 0.007}, ref: 0.008, proposal: 0.007}
  dz_6: {prior: {dist: norm, loc: -0.005, scale: 0.007}, ref: -0.005, proposal: 0.007}
  dz_7: {prior: {dist: norm, loc: 0.006, scale: 0.006}, ref: 0.006, proposal: 0.006}
  dz_8: {prior: {dist: norm, loc: 0, scale: 0.01}, ref: 0, proposal: 0.01}
  dz_9: {prior: {dist: norm, loc: 0, scale: 0.01}, ref: 0, proposal: 0.01}
  b_5: {prior: {min: 0.8, max: 3}, ref: 1.42, proposal: 0.05}
  b_6: {prior: {min: 0.8, max: 3}, ref: 1.65, proposal: 0.05}
  b_7: {prior: {min: 0.8, max: 3}, ref: 1.60, proposal: 0.05}
  b_8: {prior: {min: 0.8, max: 3}, ref: 1.92, proposal: 0.05}
  b_9: {prior: {min: 0.8, max: 3}, ref: 2.0, proposal: 0.05}

sampler:
  mcmc:
    Rminus1_stop: 0.02

output: chains/des_y1
