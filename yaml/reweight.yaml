# Reweight the Gaussian chain to the quasi-Gaussian likelihood, without sampling again.
#
#     cobaya-run yaml/gaussian.yaml
#     cobaya-run yaml/reweight.yaml

output: chains/gaussian

post:
  suffix: quasi_gaussian
  skip: 0.1
  remove:
    likelihood:
      qg_likelihood.QGLikelihood:
  add:
    likelihood:
      qg_likelihood.QGLikelihood:
        bundle: toy
        form: quasi_gaussian
        y_covariance: constant
