_target_: deviopt.LogRate
runs: 16  # in progress
until: 1.0e-5  # a run ends at this relative gap,
longest: 60  # or after so many iterations
of_distance: false  # judge by the distance to the minimiser, and not by F
