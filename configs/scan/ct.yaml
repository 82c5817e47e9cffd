_target_: deviopt.Scanner
size: 128
views: null  # 2·size, and 1000 at size 512; bins likewise
bins: null
arc: 360  # degrees
beam: parallel  # or fan
noise: 0.05  # as a share of mean|Ax|
gain: 1.0
