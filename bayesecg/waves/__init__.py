"""Delineation: the fiducial points (onset, peak and end) of the P wave, QRS complex and T wave of each beat.

`delineate.delineate` is the entry point. The default method has these stages:

1. `context` resamples the denoised and the measured signal to 250 Hz, and `groups` groups similar beats.
2. An ensemble of neural networks (`network`) places the fiducial points on each group's mean beat
   (`group_delineation`, `localisation`). A regression decides if it has P waves (`p_presence`, `flutter`).
3. A Rao-Blackwellised particle smoother estimates how each beat's waves are shifted, scaled and stretched
   relative to the group's (`tracking`, `default`).
4. `conduction` and `unconducted` search for P waves that no QRS complex follows, after `qrst_cancellation`.
5. `error_bars` turns the raw SDs into calibrated ones, and `table` builds the result.

`lin` is the alternative method of Lin et al. (2012). In the code, `marks` are arrays of fiducial points.
"""
