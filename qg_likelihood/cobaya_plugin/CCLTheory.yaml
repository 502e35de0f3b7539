# Cosmic shear, gamma_t, w(theta) and the ISW, with the model of CCL. The background and
# P(k) are those of the run's camb or classy, whose options choose the nonlinear model.
# Space must be flat.
#
# Its own parameters are optional, and all are fast. Tracer i counts from 1, as
# `qg-likelihood info BUNDLE.npz` lists them.
#   A_IA, eta_IA  nonlinear alignments, A_IA ((1 + z) / (1 + z_pivot))^eta_IA; default 0
#   dz_i          a shift to higher redshift, n(z - dz_i); default 0
#   m_i           the shear is multiplied by 1 + m_i; default 0
#   b_i           the linear bias of counts; default 1
#   s_i           counts gain (5 s_i - 2) kappa; by default nothing
#   f_NL          local non-Gaussianity, in the CMB's convention; default 0
#   A_ISW         multiplies the cross spectra of a tracer of kind temperature; default 1

# A 2pt-FITS, SACC or text file, or a list of them. Text has a column of z and then one for
# each tracer. They are matched to the bundle's tracers by name, or in order if either side
# has no names. An n(z) may have up to 10000 rows, and must end by z = 10.
n_of_z: null

# What z is: the points of a curve; or a histogram's centres, left_edges or right_edges.
# null follows the file's header, and takes points if that says nothing.
z_convention: null

# In place of n_of_z, for several surveys: n_of_z, names and z_convention under the name of
# each likelihood. Its parameters then begin with that name, as in kids_dz_1.
surveys: null

# If n_of_z has other names than the bundle: its name for each of the bundle's tracers.
# BIN2 of the extension NZ_SOURCE is called source_2.
names: null

# The pivot redshift of the alignments.
z_pivot: 0.62

# Whether counts have linear redshift-space distortions.
rsd: false

# The p in f_NL's bias, which goes as b_i - p.
p_NL: 1

# The multipole above which Limber's approximation is used; with 0, at all of them. By
# default it is where that is right to 0.3% for counts. With rsd it is never lower.
ell_limber: null

# For a tracer of kind temperature, as in CMBTheory.
lensed: true
units: FIRASmuK2
ell_max: 5000

# In 1/Mpc. The Boltzmann code gives P(k) this far, and a power law goes on from there.
# By default it is 10 with camb, and 30 with classy. For galaxies beyond z = 2, or a low
# sigma8, classy needs more to find the nonlinear scale, and rejects the point without it.
k_max: null

# Stop on an error, which would otherwise cut the posterior unnoticed.
stop_at_error: true

# Evaluations per second, roughly, at a fixed cosmology.
speed: 2000
