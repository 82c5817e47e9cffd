_target_: deviopt.SpectralScanner
size: 128
views: 128
field_of_view: 200.0  # mm
photons: 1.0e+6  # per ray in the open beam
noisy: true
tv_factors: [1.0, 1.0]  # the bounds of bone and soft tissue, as multiples of the truth's TV
materials: [bone, brain]  # or a table
spectra: null  # a table; by default the tube below
voltage: 120.0  # kV
filtration: 4.0  # mm of aluminium
thresholds: [20.0, 65.0]  # keV at which each window begins
