# A measured scan. What is null is taken from `geometry`, the scan's file, or its values.
input: null
angles: null  # a text or .npy file, or a list
angle_units: null  # degrees or radians
geometry: null  # a YAML or JSON file with any of the settings that describe the scanner
axis: null  # the bin that the rotation axis projects onto, counted from 0
tilt: null  # the bins by which the axis moves from one row to the next
clockwise: null  # true if a fan's angles count the other way
bin_width: null  # mm
source_distance: null  # mm from the axis, for a fan or cone beam
detector_distance: null
values: null  # counts or line_integrals
flat: null  # a file or folder
dark: null
air: null  # scale each view on the air beside the object; by default where counts need it
padding: null  # bins to add at each side, for an object that is wider than the detector
layout: null  # projections (views, rows, bins) or sinograms (rows, views, bins)
horizontal_axis: null  # true if the frames lie on their side; by default the views show it
shifts: null  # a file or a list: the axis's shift in each view, in bins; false leaves jitter
curved: null  # true if the bins lie on an arc about the source
hardening: null  # true fits a correction for one material; [a, b] gives y + a·y² + b·y³
rings: 0  # the ring filter's width in bins; true means 11
view_step: 1  # keep every n-th view
rows: null  # a row, or [first, after the last]
weight: null  # the regulariser's; by default `strength` times an estimate, which auto improves
strength: 1.0
prior_file: null  # for problem=ridge, your own trained prior
nonnegative: true  # for problem=pwls and for a cone beam

# Paths within an HDF5 file of another layout.
dataset: null  # the views, or the group that holds one scan
flat_dataset: null
dark_dataset: null
angles_dataset: null

# Cone beam. Its settings count rows, bins and voxels as they are before binning.
beam: null  # cone makes one volume; with parallel or fan, each row is a scan of its own
row_height: null  # mm; by default bin_width
middle_row: null  # the row that is level with the source; by default the middle
rise: null  # for a helix, mm in each turn
volume: null  # for a parallel beam, true joins the rows by a 3-D prior
binning: 1
roi: null  # [first, after the last] or null, for each of slices, rows and columns

# PET (problem=pet). Files are laid out as the counts are.
background: null  # randoms and scatter: a file, or one number
attenuation: null  # a file of factors from 0 to 1
resolution: null  # the blur's FWHM, in the unit of bin_width
ring_radius: null  # mm, for lines between crystals that have not been evened out
gaps: null  # leave out lines that count nothing beside others that count much; by default true
guide: null  # an MR or CT volume
grid: null  # a NIfTI file on the image's grid, to resample the guide by

# Spectral CT (problem=spectral). The counts are (windows, views, bins).
spectra: null  # a table: keV, then the open beam's counts for each window
materials: null  # names such as [bone, water], or a table: keV, then 1/mm for each
tv_bounds: null  # one for each material
fit: null  # poisson, log_least_squares or log_linear
