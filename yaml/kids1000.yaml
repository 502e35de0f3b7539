# S8 and Omega_m from the cosmic shear of KiDS-1000 (Asgari et al. 2021, arXiv:2007.15633).
# It needs `pip install 'qg-likelihood[ccl]'`, and the survey's 2pt-FITS file of xi+-, from
# github.com/KiDS-WL/Cat_to_Obs_K1000_P1. Save that as kids1000.fits, or change the paths.
#
#     qg-likelihood calibrate yaml/calibrate_kids1000.yaml --at yaml/kids1000.yaml -o kids1000.npz
#     cobaya-run yaml/kids1000.yaml
#     qg-likelihood check yaml/kids1000.yaml
#
# The model and the priors are those of that repository's data/covariance/inputs, and each
# `ref` is from its best fit, output_test_C. What differs:
# - The survey's prior is flat in omch2, from 0.051 to 0.255, and not in Omega_m.
# - It frees ombh2 from 0.019 to 0.026, and an additive bias of the shear.
# - Its priors on the shifts are correlated, by up to 0.36.
# - It weights a bin by its measured pairs, and not by its area.

theory:
  camb:
    extra_args:
      halofit_version: mead
      AccuracyBoost: 0.4                   # with k_max: 3 times faster, for delta chi2 = 0.01
  qg_likelihood.CCLTheory:
    n_of_z: kids1000.fits
    k_max: 5

likelihood:
  qg_likelihood.QGLikelihood:
    bundle: kids1000.npz
    data: kids1000.fits
    cuts: {statistic: xi_minus, min: 4}    # arcmin; this leaves 225 points

params:
  # CAMB takes sigma8 and omch2, so these two are only sampled, and dropped.
  S8:
    prior: {min: 0.1, max: 1.3}
    ref: 0.769
    proposal: 0.01
    drop: true
    latex: S_8
  Omega_m:
    prior: {min: 0.14, max: 0.6}
    ref: 0.310
    proposal: 0.03
    drop: true
    latex: \Omega_\mathrm{m}
  sigma8:
    value: "lambda S8, Omega_m: S8 * (0.3 / Omega_m) ** 0.5"
    latex: \sigma_8
  omch2:
    value: "lambda Omega_m, H0, ombh2, mnu: Omega_m * (H0 / 100)**2 - ombh2 - mnu / 93.14"
    derived: false
  H0: {prior: {min: 64, max: 82}, ref: 72.1, proposal: 4, latex: H_0}
  ns: {prior: {min: 0.84, max: 1.1}, ref: 0.870, proposal: 0.04, latex: n_s}
  ombh2: 0.0225
  mnu: 0.06
  HMCode_A_baryon:
    prior: {min: 2, max: 3.13}
    ref: 3.125
    proposal: 0.2
    latex: A_\mathrm{bary}
  HMCode_eta_baryon:
    value: "lambda HMCode_A_baryon: 0.98 - 0.12 * HMCode_A_baryon"
    derived: false
  A_IA: {prior: {min: -6, max: 6}, ref: 1.02, proposal: 0.3, latex: 'A_\mathrm{IA}'}
  dz_1: {prior: {dist: norm, loc: 0, scale: 0.0106}, ref: 0.0016, proposal: 0.01}
  dz_2: {prior: {dist: norm, loc: -0.002, scale: 0.0113}, ref: 0.0092, proposal: 0.01}
  dz_3: {prior: {dist: norm, loc: -0.013, scale: 0.0118}, ref: -0.0239, proposal: 0.01}
  dz_4: {prior: {dist: norm, loc: -0.011, scale: 0.0087}, ref: -0.0164, proposal: 0.01}
  dz_5: {prior: {dist: norm, loc: 0.006, scale: 0.0097}, ref: 0.0024, proposal: 0.01}
  plain_chi2: {latex: '\chi^2_\mathrm{plain}'}

sampler:
  mcmc:
    covmat: yaml/kids1000.covmat
    oversample_power: 0.5
    Rminus1_stop: 0.05

output: chains/kids1000
