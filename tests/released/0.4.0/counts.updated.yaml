theory:
  camb:
    version: 2.0.5
    path: null
    speed: 0.3
    stop_at_error: false
    extra_args:
      halofit_version: takahashi
      AccuracyBoost: 0.6
    ignore_obsolete: false
    external_primordial_pk: false
    use_non_linear_ratio: false
    renames:
      omegabh2: ombh2
      omegach2: omch2
      omegal: omega_de
      omegak: omk
      yhe: YHe
      yheused: YHe
      YpBBN: Y_p
    input_params:
    - As
    - H0
    - ombh2
    - omch2
    - mnu
    output_params: []
  qg_likelihood.CCLTheory:
    n_of_z: n_of_z.txt
    names: null
    z_pivot: 0.62
    rsd: false
    ell_limber: null
    k_max: 1
    stop_at_error: true
    speed: 2000
    version: 0.4.0
    input_params:
    - b_1
    - dz_1
    output_params: []
likelihood:
  qg_likelihood.QGLikelihood:
    bundle: counts.npz
    form: saddlepoint
    data: counts_xi.txt
    n_lags: null
    y_covariance: conditional
    type: []
    stop_at_error: true
    speed: 50000
    version: 0.4.0+bundle37b626612d72.data456d775dfe90
    input_params: []
    output_params: []
params:
  b_1:
    prior:
      min: 0.5
      max: 3
    ref: 1.5
    proposal: 0.2
  dz_1:
    prior:
      dist: norm
      loc: 0
      scale: 0.02
    ref: 0
    proposal: 0.02
  H0:
    value: 70
  ombh2:
    value: 0.0225
    renames:
    - omegabh2
  omch2:
    value: 0.12
    renames:
    - omegach2
  As:
    value: 2.1e-09
  mnu:
    value: 0
sampler:
  mcmc:
    sampler_type: mcmc
    supports_periodic_params: true
    burn_in: 0
    max_tries: 40d
    covmat: null
    covmat_params: null
    proposal_scale: 2.4
    output_every: 60s
    learn_every: 40d
    temperature: 1
    learn_proposal: true
    learn_proposal_Rminus1_max: 2.0
    learn_proposal_Rminus1_max_early: 30.0
    learn_proposal_Rminus1_min: 0.0
    max_samples: 12
    Rminus1_stop: 0.01
    Rminus1_cl_stop: 0.2
    Rminus1_cl_level: 0.95
    Rminus1_single_split: 4
    measure_speeds: false
    oversample_power: 0.4
    oversample_thin: true
    drag: false
    blocking:
    - - 1
      - - dz_1
    - - 15
      - - b_1
    callback_function: null
    callback_every: null
    seed: 1
    check_every: null
    oversample: null
    drag_limits: null
    fallback_covmat_scale: 4
    version: 3.6.2
output: counts
version: 3.6.2
