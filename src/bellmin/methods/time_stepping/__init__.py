"""Stepping through time: one `stepper`, and the equations of `costs` and of `sets` for it."""
