_target_: deviopt.PetScanner
size: 128
views: 200
field_of_view: 256.0  # mm
resolution: 4.0  # mm FWHM
counts: 1.0e+6  # true coincidences in the slice
randoms: 0.2  # as a share of those; scatter likewise
scatter: 0.3
guided: false  # hand the slice's guide to a TV prior
