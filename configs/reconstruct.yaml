defaults:
  - common
  - measured
  - _self_

command: reconstruct
output: ???  # .tif, .nii, .nii.gz, .npy, .h5 or .zarr
solver: null  # fbp, a solver's name or a trained file; by default the fastest
problem: null  # pwls, ridge, huber_tv, wavelet, tikhonov, tv, log_tv, pet, pet_tv, pet_likelihood or spectral
# With beam=cone, the problem is huber_tv, ridge, qggmrf, tv or tikhonov.
iterations: null  # the most to take; each problem has a default
accuracy: null  # stop at this estimated relative error; 1e-3 unless tolerance is set
tolerance: null  # stop when a step changes the image by less than this share
filter: ramp  # for fbp
batch_size: null  # rows that are solved together; by default they fill the device
memory: null  # GB that it may use; by default nine tenths of the device's

hydra:
  sweep: {dir: "${output}.jobs"}
