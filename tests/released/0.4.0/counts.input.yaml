theory:
  camb:
    extra_args:
      halofit_version: takahashi
      AccuracyBoost: 0.6
  qg_likelihood.CCLTheory:
    n_of_z: n_of_z.txt
    k_max: 1
likelihood:
  qg_likelihood.QGLikelihood:
    bundle: counts.npz
    data: counts_xi.txt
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
  H0: 70
  ombh2: 0.0225
  omch2: 0.12
  As: 2.1e-09
  mnu: 0
sampler:
  mcmc:
    max_samples: 12
    seed: 1
    measure_speeds: false
output: counts
