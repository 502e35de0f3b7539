# Quasar counts of an invented survey like Quaia. See f_NL.yaml.

field:
  kind: angular
  area: 16000                                       # square degrees; or give a `mask`
  remove: mean
  unit: deg
  edges: [3, 5.5, 9, 14, 21, 30, 45, 65, 90]
  tracers:
    - {name: quasars, kind: counts, n_eff: 0.008}   # per square arcmin
