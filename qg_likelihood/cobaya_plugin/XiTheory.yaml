# The expected correlation function of a power spectrum P(k).

# gaussian:        P = A 100/(L k0) exp(-(k/k0)^2), with L the length of the field
# power_law:       P = A k^n
# exponential:     P = 2 A r0 / (1 + k^2 r0^2), the transform of A exp(-r/r0)
# lya_pd13:        the Lyman-alpha forest, k in s/km: A_F, n_F, alpha_F, B_F, beta_F, each
#                  with the value of Palanque-Delabrouille et al. 2013 as its default
# table:           for a binned field, the bundle's own table times A (k/pivot)^n;
#                  or another one, as {model: table, file: cl.txt}
# module:function  your own P(k, a, b, ...), from the option python_path, the working
#                  directory or PYTHONPATH.
#                  Its arguments after k become parameters; those with defaults are optional.
#                  An argument z gets the sightlines' redshifts, if they have any.
# A parameter may be sampled, fixed, or derived by another theory. If all that you set are
# derived, name them here too, as in `requires: [n_F]`.
spectrum: gaussian

# Stop on an error, which would otherwise cut the posterior unnoticed.
stop_at_error: true

# Evaluations per second, roughly.
speed: 200000
