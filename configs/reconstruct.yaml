defaults:
  - common
  - measured
  - _self_

command: reconstruct
output: ???  # .tif, .nii, .nii.gz, .npy or .h5
solver: null  # fbp, a config's name, a shipped name or a trained file; by default a guarded one
problem: null  # huber_tv, wavelet or tikhonov; by default the first that the solver fits
iterations: 200
tolerance: 1.0e-3  # stop when a step changes the image by less than this share
filter: ramp  # for fbp
batch_size: 2

hydra:
  sweep: {dir: "${output}.jobs"}
