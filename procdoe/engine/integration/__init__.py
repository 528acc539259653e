"""Integrating ODEs and index-1 DAEs with events, together with their sensitivities.

From the model to its solution:

- `equations` holds the model as it was traced, and `schedule` the times at which to stop.
- `event_extraction` replaces the model's conditions by modes, which leaves the smooth `system`.
- `time_events` finds those switches in advance that depend on the time alone.
- `time_stepping` is the loop that runs from one event to the next. It is made of one of the
  `steppers`, of `step_control` with `error_control`, of `event_location` and of
  `narrow_features`.
- `event_handling` and `sensitivity_jump` reinitialise the state at an event.
- `solve` alternates between the loop and the events, and `adjoint_pass` goes back over its steps.
- `steady_state` integrates until nothing changes, for a start or a reading at steady state.
- `integrator` is the entry point. It chooses the stepper, and `calibration` the tolerances.
"""
