_target_: deviopt.wavelet_problem
weight: 0.0005
wavelet: sym5
levels: 5
growth: 1.8
