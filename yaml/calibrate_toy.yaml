# The toy model of Wilking & Schneider (2013), section 4. It makes the shipped bundle:
#
#     qg-likelihood calibrate yaml/calibrate_toy.yaml -o data/toy.npz --force
#
# It has one fiducial, as in the paper. To fit your own data, start from calibrate_range.yaml.

# How xi is measured: a periodic line of n_grid points.
# dims: 2 or 3 makes a square or a cube.
field: {kind: periodic, n_grid: 64, length: 100.0}

# The fiducial spectrum, best put near the fit you expect. The model is gaussian (A, k0),
# power_law (A, n), exponential (A, r0), or your own P(k) as module:function.
spectrum: {model: gaussian, A: 1.0, k0: 1.0}

n_lags: 32             # xi_0 .. xi_31; a run may use fewer
realisations: 400000   # in all, shared evenly between the xi_0 bins
seed: 0
sampling: sobol        # or random
