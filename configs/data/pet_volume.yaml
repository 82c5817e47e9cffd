_target_: deviopt.tomography.simulation.splits.pet_splits
activity: ???  # a NIfTI file or a DICOM folder, as the next two are
ct: null  # for attenuation; by default the body is water
guide: null  # by default the CT
size: ${scan.size}
field_of_view: ${scan.field_of_view}
