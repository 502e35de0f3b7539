theory:
  qg_likelihood.XiTheory:
    spectrum: gaussian
likelihood:
  qg_likelihood.QGLikelihood:
    bundle: b.npz
    data: xi.txt
    scale_by: xi0
params:
  A:
    prior:
      min: 0.3
      max: 3
    ref: 1
    proposal: 0.2
  k0:
    prior:
      min: 0.2
      max: 1.5
    ref: 0.4
    proposal: 0.1
sampler:
  mcmc:
    max_samples: 12
    seed: 1
output: chain
