# Score repetitions 2, 5 and 7 at 20 Hz, rests included. The sensors give an envelope, which is not filtered.
name: ninapro_db1
window_s: 0.25
step_s: 0.05
highpass_hz: null
options:
  exercises: [1] # null: all
  test_repetitions: [2, 5, 7]
  include_rest: true # set false to classify movements
