field:
  kind: angular
  mask: {file: mask.npy, ordering: ring}
  estimator: map
  remove: mean
  unit: deg
  ell_max: 20
  edges: [25, 50, 80, 115]
  tracers:
    - {name: galaxies, noise: 1.0e-6}
