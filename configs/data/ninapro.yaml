# Ninapro's other databases: set data.root to the folder of one.
name: ninapro
window_s: 0.25
step_s: 0.05
highpass_hz: 20
options:
  exercises: [1] # null: all
  test_repetitions: [2, 5, 7] # with these, DB8 is tested on its third acquisition instead
  include_rest: true # set false to classify movements
  rate_hz: null # for files that state none
  glove_columns: null # {target: column}; default: the MCP sensors of the 22-sensor glove
