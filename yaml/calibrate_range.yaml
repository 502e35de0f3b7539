# The toy field, over the prior of measured.yaml. It makes the shipped bundle:
#
#     qg-likelihood calibrate yaml/calibrate_range.yaml -o data/toy_range.npz --force
#
# For your own field, copy this file and change it.

# How xi is measured: a periodic line of n_grid points.
# dims: 2 or 3 makes a square or a cube.
field: {kind: periodic, n_grid: 64, length: 100.0}

# The fiducial spectrum, best put near the fit you expect. The model is gaussian (A, k0),
# power_law (A, n), exponential (A, r0), or your own P(k) as module:function.
spectrum: {model: gaussian, A: 1.0, k0: 1.0}

# The error bars hold all over this range. Make it cover your prior, or let
# `calibrate --over RUN.yaml` take it from there.
range: {A: [0.1, 3.0], k0: [0.5, 2.0]}

n_lags: 32             # xi_0 .. xi_31; a run may use fewer
seed: 0
