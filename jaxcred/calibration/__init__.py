"""The verb `calibrate`, its result, and the least-squares fitter that all families share."""
