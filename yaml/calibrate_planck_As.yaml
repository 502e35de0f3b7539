# Planck's temperature map at nside 16, as `measure` sees it. See planck_As.yaml.

field:
  kind: angular
  mask: mask_16.fits                       # the path of your copy
  estimator: map
  remove: dipole
  unit: deg
  beam: 10.667                             # the map's own, of 640 arcmin
  pixel_window: true
  edges: {min: 4.5, max: 172.5, count: 12, spacing: linear}
  tracers: [{kind: temperature}]           # its noise is negligible
