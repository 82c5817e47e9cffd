"""Problems of imaging outside tomography, to train and test solvers on."""
