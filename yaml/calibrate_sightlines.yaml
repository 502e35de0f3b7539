# An invented Lyman-alpha survey, much like one plate of BOSS.
#
#     qg-likelihood calibrate yaml/calibrate_sightlines.yaml -o lya/bundle.npz
#
# For real sightlines, `qg-likelihood measure --write-input` writes this file for you.

field:
  kind: sightlines
  spacing: 207.09      # km/s between pixels
  rebin: 3             # each is the mean of three of the instrument's pixels
  pixel_window: true   # and those are averages over their width
  remove_mean: true    # from each sightline
  sightlines:
    # noise: the sigma of a pixel, or a list with one for each
    # resolution: the sigma of a Gaussian, in km/s
    # masked: pixels and ranges, counted from 0
    # weights: a list with one for each pixel; by default all are alike
    - {count: 8, n_pixels: 160, z: 2.2, noise: 0.2, resolution: 90}
    - {count: 6, n_pixels: 110, z: 2.1, noise: 0.3, resolution: 95, masked: [17, 60-63]}
    - {count: 8, n_pixels: 165, z: 2.5, noise: 0.15, resolution: 78, masked: [40-42, 128]}
    - {count: 4, n_pixels: 168, z: 3.0, noise: 0.12, resolution: 70, masked: [70-95]}

spectrum: {model: lya_pd13, A_F: 0.064, n_F: -2.55}

# The error bars hold over this range, which is the prior of yaml/lya.yaml.
range: {A_F: [0.03, 0.12], n_F: [-3.1, -2.2]}

n_lags: 16
realisations: 20000
seed: 0
