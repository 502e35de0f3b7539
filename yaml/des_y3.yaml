# The cosmic shear of DES Y3. It needs `pip install 'qg-likelihood[ccl]'`, and the 2pt-FITS
# file in likelihood/des-y3_and_kids-1000 of github.com/joezuntz/cosmosis-standard-library.
# Save that as des_y3.fits, or change the paths.
#
#     qg-likelihood calibrate yaml/calibrate_des_y3.yaml --at yaml/des_y3.yaml -o des_y3.npz
#     cobaya-run yaml/des_y3.yaml
#     qg-likelihood check yaml/des_y3.yaml
#
# The priors are those of that repository's examples/des-y3-shear-values.ini and
# des-y3-priors.ini. What differs: the survey's alignments are TATT, and its nonlinear P(k)
# is halofit's. It frees Omega_b and the neutrinos' mass, and its prior is flat in As.

theory:
  camb:
    extra_args: {halofit_version: mead2020, AccuracyBoost: 0.6}   # 3 times faster; delta chi2 = 0.003
  qg_likelihood.CCLTheory:
    n_of_z: des_y3.fits
    k_max: 3
    # This file holds the n(z) of KiDS too, and has renamed those of DES.
    names: [source_des_1, source_des_2, source_des_3, source_des_4]

likelihood:
  qg_likelihood.QGLikelihood:
    bundle: des_y3.npz
    data: des_y3.fits
    cuts:                                  # the survey's, in arcmin; they leave 227 points
      - {statistic: xi_plus, pair: [[1, 2], [1, 3], [2, 2], [2, 3], [2, 4], [3, 3], [3, 4]], min: 6.22}
      - {statistic: xi_plus, pair: [[1, 4], [4, 4]], min: 4.94}
      - {statistic: xi_minus, pair: [1, 1], min: 24.75}
      - {statistic: xi_minus, pair: [1, 4], min: 49.38}
      - {statistic: xi_minus, pair: [[1, 2], [1, 3], [2, 2], [4, 4]], min: 62.17}
      - {statistic: xi_minus, pair: [[2, 3], [2, 4], [3, 3], [3, 4]], min: 78.27}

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
    ref: 0.3
    proposal: 0.03
    drop: true
    latex: \Omega_\mathrm{m}
  sigma8:
    value: "lambda S8, Omega_m: S8 * (0.3 / Omega_m) ** 0.5"
    latex: \sigma_8
  omch2:
    value: "lambda Omega_m, H0, ombh2, mnu: Omega_m * (H0 / 100) ** 2 - ombh2 - mnu / 93.14"
    latex: \Omega_\mathrm{c} h^2
  H0: {prior: {min: 55, max: 91}, ref: 70, proposal: 3, latex: H_0}
  ns: {prior: {min: 0.87, max: 1.07}, ref: 0.96, proposal: 0.04, latex: n_s}
  Omega_b: {value: 0.048, drop: true}
  ombh2: {value: "lambda Omega_b, H0: Omega_b * (H0 / 100) ** 2", derived: false}
  mnu: 0.06
  A_IA: {prior: {min: -5, max: 5}, ref: 0.5, proposal: 0.2, latex: 'A_\mathrm{IA}'}
  eta_IA: {prior: {min: -5, max: 5}, ref: 0, proposal: 1, latex: '\eta_\mathrm{IA}'}
  dz_1: {prior: {dist: norm, loc: 0, scale: 0.018}, ref: 0, proposal: 0.018}
  dz_2: {prior: {dist: norm, loc: 0, scale: 0.015}, ref: 0, proposal: 0.015}
  dz_3: {prior: {dist: norm, loc: 0, scale: 0.011}, ref: 0, proposal: 0.011}
  dz_4: {prior: {dist: norm, loc: 0, scale: 0.017}, ref: 0, proposal: 0.017}
  m_1: {prior: {dist: norm, loc: -0.0063, scale: 0.0091}, ref: -0.006, proposal: 0.009}
  m_2: {prior: {dist: norm, loc: -0.0198, scale: 0.0078}, ref: -0.020, proposal: 0.008}
  m_3: {prior: {dist: norm, loc: -0.0241, scale: 0.0076}, ref: -0.024, proposal: 0.008}
  m_4: {prior: {dist: norm, loc: -0.0369, scale: 0.0076}, ref: -0.037, proposal: 0.008}

sampler:
  mcmc:
    Rminus1_stop: 0.02

output: chains/des_y3
