task: regression
step_s: ${data.step_s}
inputs:
  emg:
    stages:
      - {name: butterworth, low_hz: 20, high_hz: 500, order: 4}
    window_s: 0.3
    features: {name: time_domain, set: hudgins}
    scaling: element
  amode:
    stages:
      - {name: echo_envelope, gain_db: 20, centre_hz: null, bandwidth: 0.8, range_db: 60}
    window_s: 0
    features: {name: segment_lines, segments: 78, skip_share: [0.03564, 0.0122]} # 292 and 100 of 8,192 samples
    scaling: element
  ultrasound:
    window_s: 0
    features: {name: latest}
    scaling: element
network:
  name: lssvm # or svr
  cost: null # null: chosen within the training data
  gamma: null
  drift: 0.25 # noise on held-out features during that choice, in standard deviations
  bounded: true # features and outputs stay within their training ranges
  most_frames: 3000
