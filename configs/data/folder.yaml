_target_: deviopt.tomography.simulation.splits.folder_splits
root: ???
units: null  # of formats other than DICOM: hu, hu+1024, relative or lodopab
series: null
held_out: 0.1
seed: 0
