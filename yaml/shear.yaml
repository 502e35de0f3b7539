# S8 and the alignment amplitude from SIMULATED cosmic shear, through CAMB. It needs
# `pip install 'qg-likelihood[ccl]'`, and no download. Run it from the folder that holds data/:
#
#     qg-likelihood calibrate yaml/calibrate_shear.yaml --at yaml/shear.yaml -o shear.npz
#     qg-likelihood mock shear.npz --seed 1 -o shear_xi.txt
#     cobaya-run yaml/shear.yaml

theory:
  camb:
  qg_likelihood.CCLTheory:
    n_of_z: data/shear_n_of_z.txt

likelihood:
  qg_likelihood.QGLikelihood:
    bundle: shear.npz
    data: shear_xi.txt

params:
  S8:
    prior: {min: 0.5, max: 1.1}
    ref: 0.8                             # the fiducial, and so the mock's truth
    proposal: 0.02
    drop: true                           # CAMB gets sigma8 in its place
    latex: S_8
  A_IA:
    prior: {min: -5, max: 5}
    ref: 0.5
    proposal: 0.2
    latex: A_\mathrm{IA}
  Omega_m: {value: 0.3, drop: true}
  H0: 70
  ombh2: 0.0225
  ns: 0.96
  mnu: 0.06
  sigma8:
    value: "lambda S8, Omega_m: S8 * (0.3 / Omega_m) ** 0.5"
    latex: \sigma_8
  omch2:
    value: "lambda Omega_m, H0, ombh2, mnu: Omega_m * (H0 / 100)**2 - ombh2 - mnu / 93.14"
    derived: false

sampler:
  mcmc:
    Rminus1_stop: 0.02
    seed: 1                              # remove this for independent repeats

output: chains/shear
